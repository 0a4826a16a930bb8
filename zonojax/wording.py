"""Plurals and tables for printed reports."""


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


def plural(count: int, noun: str) -> str:
    """The noun, with an s for more than one."""
    return f"{noun}s" if count > 1 else noun


def counted(count: int, noun: str) -> str:
    """Such as "1 core" or "1,200 rows"."""
    return f"{count:,} {plural(count, noun)}"
