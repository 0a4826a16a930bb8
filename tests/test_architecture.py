import ast
import functools
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from breaks import BREAKS
from helpers import ROOT

import zonojax

ROWS = [
    ["version", "errors", "size_limits", "records", "wording", "former_paths"],
    ["maths/numerics"],
    ["maths/kernels/native"],
    ["maths/runtime"],
    ["maths/kernels"],
    ["maths/sets", "maths/relations"],
    ["maths/affine"],
    ["core/systems"],
    ["core/gains", "core/truth"],
    ["core/observers", "core/control"],
    ["core/diagnosis"],
    ["core/statistical"],
    ["studies/trials", "studies/exact", "studies/analysis"],
    ["studies/design"],
    ["studies/verification"],
    ["studies/parsing"],
    ["studies/methods"],
    ["logs/reading"],
    ["logs/fitting", "logs/monitoring"],
    ["command/files"],
    ["command/plot"],
    ["command/tasks"],
    ["api"],
    ["__init__"],
    ["command/cli"],
    ["__main__"],
]
ROW_OF = {name: row for row, names in enumerate(ROWS) for name in names}
PACKAGE = ROOT / "zonojax"
EXPORTS = [name for name in zonojax.__all__ if not name.startswith("_")]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (
                f"{'zonojax.relative' if node.level else node.module}.{alias.name}"
                for alias in node.names
            )
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def layer(parts):
    """The entry of ROWS that a module belongs to, by the parts of its name below zonojax."""
    names = ("/".join(parts[:depth]) for depth in (3, 2, 1))
    return next((name for name in names if name in ROW_OF), "__init__")


def test_no_import_runs_upward_or_sideways():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        assert layer(parts) != "__init__" or parts[-1] == "__init__", path
        own, names = layer(parts), [name.split(".") for name in imports(path)]
        for other in {layer(name[1:]) for name in names if name[0] == "zonojax"}:
            assert other == own or ROW_OF[other] < max(1, ROW_OF[own]), f"{path} imports {other}"


def test_each_folder_says_where_to_start_reading():
    for path in PACKAGE.glob("*/**/__init__.py"):
        summary = ast.get_docstring(ast.parse(path.read_text("utf-8")))
        named = re.findall(r"[\w/]+\.(?:py|cc)", summary.partition(" Start with ")[2])
        assert named and all((path.parent / name).exists() for name in named), path


def test_the_manual_names_only_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    named = re.findall(r"`(\w+/[\w/]+\.(?:py|cc|h))`", page)
    assert named
    for name in named:
        assert (PACKAGE / name).exists() or (ROOT / name).exists(), name


def test_the_tests_and_the_manual_have_the_same_folders():
    folders = {path.parent.name for path in PACKAGE.glob("*/*/__init__.py")}
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} == folders
    table = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.M
    )
    listed = [re.findall(r"`([\w/]+)/`", row) for row in table]
    assert listed[:-1] == [["command/cli"], *ROWS[-5:0:-1]]


def test_only_the_runtime_asks_which_device_it_is_on():
    for path in PACKAGE.rglob("*.py"):
        # Naming the host, where NumPy data are worked on, depends on no device.
        text = path.read_text("utf-8").replace('local_devices(backend="cpu")', "")
        asks = re.search(r"default_backend|\.platform\b(?<!sys\.platform)|backend=", text)
        assert not asks or {"runtime", "native"} & set(path.parts), path


def test_the_reference_takes_only_data_classes_from_the_fast_path():
    allowed = {"Model", "Problem", "Ball", "Polytope", "InputSet", "OutputSets", "input_box"}
    for path in (PACKAGE / "studies/exact").glob("*.py"):
        for name in imports(path):
            assert not name.startswith("jax.")
            if name.startswith("zonojax.") and not re.search(r"\.(exact|errors)\.", name):
                assert name.split(".")[-1] in allowed, f"{path} imports {name}"


@functools.cache
def sources():
    folders = ("tests", "experiments", "zonojax")
    paths = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    return {path: path.read_text("utf-8") for path in paths}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_has_a_docstring_a_place_in_the_manual_and_a_use(name):
    export = getattr(zonojax, name)
    assert vars(export).get("__doc__") if inspect.isclass(export) else export.__doc__
    assert re.search(rf"`{name}\b", (ROOT / "docs" / "api.md").read_text("utf-8"))
    its_own = {Path(inspect.getfile(inspect.unwrap(export))), PACKAGE / "api.py"}
    users = [path for path in sources() if path not in its_own]
    assert any(re.search(rf"\b{name}\b", sources()[path]) for path in users)


def test_the_experiments_import_only_what_the_package_has():
    imports = [
        node
        for path in (ROOT / "experiments").glob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ImportFrom) and node.module.startswith("zonojax")
    ]
    assert imports
    for node in imports:
        for alias in node.names:
            assert pkgutil.resolve_name(f"{node.module}.{alias.name}") is not None


def test_each_planted_break_still_has_its_line():
    sources = {one: (ROOT / "zonojax" / one.source).read_text("utf-8") for one in BREAKS}
    assert [one.name for one, source in sources.items() if source.count(one.right) != 1] == []
