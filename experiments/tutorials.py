"""Runs the tutorials, puts their output and figures on their pages, and writes their notebooks."""

import contextlib
import re
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from common import ROOT

sys.path.append(str(ROOT / "docs"))
import pages


def redraw(page: Path) -> None:
    names = {"__name__": "example"}

    def with_output(example: re.Match) -> str:
        if example["language"] != "python":
            return example[0]
        printed = pages.printed_by(example["code"], names)
        return f"```python\n{example['code']}```\n" + (
            f"\n```text\n{printed}```\n" if printed else ""
        )

    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = pages.EXAMPLE.sub(with_output, page.read_text("utf-8"))
        for figure in pages.FIGURE.findall(text):
            shutil.copy(figure, pages.DOCS / "figures")
    page.write_text(text, "utf-8")


def write_notebook(path: Path, cells: list[tuple[str, str]]) -> None:
    makers = {"markdown": nbformat.v4.new_markdown_cell, "code": nbformat.v4.new_code_cell}
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    notebook = nbformat.v4.new_notebook(
        cells=[
            makers[kind](source, id=f"cell-{index}") for index, (kind, source) in enumerate(cells)
        ],
        metadata={"kernelspec": kernel, "language_info": {"name": "python"}},
    )
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for notebook, page in pages.TUTORIALS.items():
        if "--notebooks-only" not in sys.argv:
            redraw(page)
        write_notebook(notebook, pages.notebook_cells(page.read_text("utf-8")))
