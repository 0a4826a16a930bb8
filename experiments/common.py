"""Puts the experiments' tables and figures into the docs."""

import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from zonojax.command.plot.figures import save

ROOT = Path(__file__).parents[1]
RELEASE = "71f5948"


def released_package(scratch: Path) -> Path:
    """A folder from which Python imports the release that we compare with."""
    (folder := scratch / RELEASE).mkdir()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "zonojax"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    subprocess.run([sys.executable, folder / "zonojax/kernels/native/build.py"], check=True)
    return folder


def publish(name: str, rows: list[dict[str, Any]]) -> None:
    """Print a table, and write it between its markers in the docs."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    between = re.compile(rf"(?<=<!-- table: {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in (ROOT / "docs").glob("*.md"):
        text = page.read_text("utf-8")
        if between.search(text):
            page.write_text(between.sub(lambda _: table, text, count=1), "utf-8")


def publish_figure(name: str, figure: Any) -> None:
    """Write a figure of the docs."""
    save(figure, ROOT / "docs" / "figures" / f"{name}.png")


def mishaps(results: Any, method: str) -> str:
    """A method's wrong and failed trials."""
    index = results.outline.methods.index(method)
    return f"{results.counts['wrong'][index].sum()} / {results.counts['failed'][index].sum()}"
