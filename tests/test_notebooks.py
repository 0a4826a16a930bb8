"""The notebooks' cells that install and that time, with pip and the runs mocked."""

import json
from unittest import mock

import pytest
from helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
REPOSITORIES = [
    "https://example.invalid/lab/zonojax",
    "https://example.invalid/lab/zonojax.git",
    "http://example.invalid/lab/zonojax.git@v0.3.0",
    "https://git.tar.invalid/lab.zip/zonojax",
]
AS_THEY_ARE = [
    "git+https://example.invalid/lab/zonojax",
    "https://example.invalid/zonojax-0.3.0.tar.gz",
    "https://example.invalid/zonojax-0.3.0.tar.bz2",
    "https://example.invalid/zonojax.tgz?download=1",
    "https://example.invalid/lab/zonojax/archive/main.zip",
    "https://example.invalid/lab/zonojax/tarball/main",
    "https://example.invalid/zonojax-0.3.0-py3-none-any.whl#sha256=00",
    "/content/zonojax-0.3.0.tar.gz",
    "http-downloads/zonojax-0.3.0.zip",
    "http-downloads/zonojax",
]


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_first_cell_puts_git_before_a_repository_alone(path):
    def installed(typed):
        with (
            mock.patch("importlib.util.find_spec", return_value=None),
            mock.patch("subprocess.run") as pip,
        ):
            exec(code_cells(path)[0], {"input": lambda _: f" {typed} "})
        return pip.call_args.args[0][-1]

    assert list(map(installed, REPOSITORIES)) == [f"git+{address}" for address in REPOSITORIES]
    assert list(map(installed, AS_THEY_ARE)) == AS_THEY_ARE


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_run_of_the_same_size_comes_before_the_timed_one(backend):
    (cell,) = (cell for path in NOTEBOOKS for cell in code_cells(path) if "perf_counter" in cell)
    seen, jax = mock.MagicMock(), mock.Mock(default_backend=lambda: backend)
    seen.perf_counter.side_effect = [0.0, 1.0]
    seen.run.return_value = mock.MagicMock(name="results", counts={"trials": mock.Mock(sum=int)})
    exec(cell, {"zj": seen, "time": seen, "jax": jax, "SMALL": False, "study": "", "precision": ""})
    assert [call[0] for call in seen.mock_calls] == ["run", "perf_counter"] * 2
    untimed, timed = seen.run.call_args_list
    assert untimed.args == timed.args
    assert untimed.kwargs | {"seed": 0} == timed.kwargs | {"seed": 0}
