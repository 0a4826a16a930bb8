"""The notebooks run, follow the tutorials, and install zonojax from an archive."""

import json
import os
import sys
from pathlib import Path
from unittest import mock

import pages
import pytest

NOTEBOOKS = sorted(pages.NOTEBOOKS.glob("*.ipynb"))


def cells_of(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [(cell["cell_type"], "".join(cell["source"])) for cell in cells]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("ZONOJAX_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    for cell in notebook.cells:
        if cell.cell_type == "code" and "zj.plot." in cell.source:
            assert any("image/png" in output.get("data", {}) for output in cell.outputs), (
                cell.source
            )


@pytest.mark.parametrize("path", pages.TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_s_notebook_is_up_to_date(path):
    """experiments/tutorials.py writes it again."""
    assert cells_of(path) == pages.notebook_cells(pages.TUTORIALS[path].read_text("utf-8"))


def test_every_notebook_starts_with_the_same_install():
    assert {cells_of(path)[1] for path in NOTEBOOKS} == {("code", pages.INSTALL)}


@pytest.fixture
def pip():
    """pip, on a machine that has no zonojax."""
    with (
        mock.patch("importlib.util.find_spec", return_value=None),
        mock.patch("subprocess.run", return_value=mock.Mock(returncode=0)) as run,
    ):
        yield run


def test_on_colab_the_first_cell_asks_for_an_archive_and_installs_it(pip):
    colab = mock.Mock()
    colab.files.upload.side_effect = Path("zonojax (1).zip").touch
    with mock.patch.dict(sys.modules, {"google": mock.Mock(), "google.colab": colab}):
        exec(pages.INSTALL, {})
    assert pip.call_args.args[0][-1] == str(Path("zonojax (1).zip").resolve())


def test_the_first_cell_takes_the_newest_archive(pip):
    for seconds, name in enumerate(["zonojax.zip", "zonojax-0.3.0.tar.gz"]):
        Path(name).touch()
        os.utime(name, (seconds, seconds))
    exec(pages.INSTALL, {})
    assert pip.call_args.args[0][-1].endswith("zonojax-0.3.0.tar.gz")


def test_the_first_cell_says_what_went_wrong(pip):
    with pytest.raises(FileNotFoundError, match="Put zonojax.zip in"):
        exec(pages.INSTALL, {})
    Path("zonojax.zip").touch()
    pip.return_value = mock.Mock(returncode=1, stderr="not a zip file")
    with pytest.raises(RuntimeError, match="not a zip file"):
        exec(pages.INSTALL, {})


def test_the_first_cell_leaves_an_installed_zonojax_alone():
    with mock.patch("subprocess.run") as pip:
        exec(pages.INSTALL, {})
    pip.assert_not_called()
