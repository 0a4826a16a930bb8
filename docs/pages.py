"""Reads the examples in the manual's pages, runs them, and turns a tutorial into a notebook."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent
NOTEBOOKS = DOCS.parent / "notebooks"
# Each tutorial, by its notebook.
TUTORIALS = {
    NOTEBOOKS / f"{name}.ipynb": DOCS / "tutorials" / f"{name[2:]}.md"
    for name in (
        "1-compare-methods",
        "2-probe-safely",
        "3-find-a-fault",
        "6-jax-library",
        "7-design-by-gradient",
    )
}
# A text block right after an example shows what the example prints.
EXAMPLE = re.compile(
    r"^```(?P<language>python|toml|console)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
FIGURE = re.compile(r"^!\[.*\]\(\.\./figures/(.*)\)\n", re.MULTILINE)
INSTALL_NOTE = """\
The first cell installs zonojax, which takes a minute or two. On Colab it asks you for an archive of
the source. Make one in your clone, with `git archive -o zonojax.zip HEAD`."""
INSTALL = """\
import importlib.util
import subprocess
import sys
from pathlib import Path


def newest_archive():
    archives = [*Path().glob("zonojax*.zip"), *Path().glob("zonojax*.tar.gz")]
    return max(archives, key=lambda path: path.stat().st_mtime, default=None)


found = importlib.util.find_spec("zonojax")
if found is None or found.origin is None:
    if newest_archive() is None and "google.colab" in sys.modules:
        from google.colab import files

        files.upload()
    if newest_archive() is None:
        raise FileNotFoundError(f"Put zonojax.zip in {Path.cwd()}, and run this cell again.")
    command = [sys.executable, "-m", "pip", "install", str(newest_archive().resolve())]
    pip = subprocess.run(command, capture_output=True, text=True)
    if pip.returncode:
        raise RuntimeError(f"pip could not install {newest_archive()}:\\n{pip.stderr}")
    importlib.invalidate_caches()"""


def printed_by(code: str, names: dict[str, Any]) -> str:
    """Run a Python example among these names, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return printed.getvalue()


def _prose(text: str) -> str:
    """A page's text for a notebook, which draws its own figures and cannot follow the links."""
    text = re.sub(r"^\[Install zonojax\].*", INSTALL_NOTE, text, flags=re.MULTILINE)
    text = re.sub(r"\[([^]]*)\]\(\.\./([^)#]*)[^)]*\)", r"\1 (`docs/\2`)", FIGURE.sub("", text))
    return text.strip()


def notebook_cells(page: str) -> list[tuple[str, str]]:
    """The kind and the source of each cell of a tutorial's notebook."""
    introduction, _, _ = page.partition("\n## ")
    cells, start = [("markdown", _prose(introduction)), ("code", INSTALL)], len(introduction)
    for example in EXAMPLE.finditer(page):
        if example["language"] == "python":
            cells.append(("markdown", _prose(page[start : example.start()])))
            cells.append(("code", example["code"].strip()))
            start = example.end()
    return [*cells, ("markdown", _prose(page[start:]))]
