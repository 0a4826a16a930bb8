"""Plurals and tables for printed reports."""

import math
import re
import textwrap
from collections.abc import Iterable

# A row of LaTeX does not break by itself.
_NOTE_WIDTH = 90


def format_table(rows: list[dict[str, str]], text_columns: int) -> str:
    """Rows under their keys, with the first columns aligned left and the others right."""
    if not rows:
        return ""
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths))
        ).rstrip()
        for line in lines
    )


def markdown_table(rows: list[dict[str, str]], text_columns: int, notes: list[str]) -> str:
    """The same table in Markdown, with its notes below."""

    def line(cells: Iterable[str]) -> str:
        escaped = (
            re.sub(r"([\\`*_|<>\[\]$&~])", r"\\\1", " ".join(cell.split())) for cell in cells
        )
        return f"| {' | '.join(escaped)} |\n"

    rule = ["---" if index < text_columns else "---:" for index in range(len(rows[0]))]
    body = "".join(map(line, [rows[0], rule, *(row.values() for row in rows)]))
    return body + "".join(f"\n{line([note])[2:-3]}" for note in notes) + ("\n" if notes else "")


def latex_table(rows: list[dict[str, str]], text_columns: int, notes: list[str]) -> str:
    """The same table as a `tabular` for the booktabs package, with its notes as last rows."""
    symbols = {
        "\\": "backslash",
        "~": "asciitilde",
        "^": "asciicircum",
        "<": "less",
        ">": "greater",
        "|": "bar",
    }
    escapes = {mark: rf"\text{name}{{}}" for mark, name in symbols.items()} | {
        "[": "{[}",
        "*": "{*}",
    }
    table = str.maketrans(escapes | {mark: f"\\{mark}" for mark in "&%$#_{}"})

    def line(cells: Iterable[str]) -> str:
        return " & ".join(" ".join(cell.split()).translate(table) for cell in cells) + r" \\"

    count = len(rows[0])
    notes = [part for note in notes for part in textwrap.wrap(note, _NOTE_WIDTH)]
    lines = [
        rf"\begin{{tabular}}{{{'l' * text_columns}{'r' * (count - text_columns)}}}",
        r"\toprule",
    ]
    lines += [line(rows[0]), r"\midrule", *(line(row.values()) for row in rows), r"\bottomrule"]
    lines += [rf"\multicolumn{{{count}}}{{l}}{{{line([note])[:-3]}}} \\" for note in notes]
    return "\n".join([*lines, r"\end{tabular}", ""])


TABLE_FORMATS = {"markdown": markdown_table, "latex": latex_table}


def outwards(lower: float, upper: float, finest: float, parts: int = 3) -> str:
    """The ends, rounded outwards to a power of ten that goes so many times into their distance."""
    digits = -math.floor(math.log10(max((upper - lower) / parts, finest, 1e-300)))
    ends = math.floor(round(lower * 10**digits, 6)), math.ceil(round(upper * 10**digits, 6))
    return " to ".join(dict.fromkeys(f"{end / 10**digits:.8g}" for end in ends))


def range_in_words(ends: tuple[float, float]) -> str:
    """The ends, rounded outwards to about a hundredth of their distance."""
    return outwards(*ends, 1e-6 * max(map(abs, ends)), 30)


def plural(count: int, noun: str) -> str:
    """The noun, with an s for more than one."""
    return f"{noun}s" if count > 1 else noun


def counted(count: int, noun: str) -> str:
    """Such as "1 core" or "1,200 rows"."""
    return f"{count:,} {plural(count, noun)}"
