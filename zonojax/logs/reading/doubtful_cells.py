"""Remarks on cells that read as numbers, but perhaps not as those that were meant."""

from zonojax.logs.reading.formats.values import is_text
from zonojax.studies.parsing.lazy_pandas import Column

_SAMPLE_ROWS = 2000


def remarks_on_points(column: Column, name: str) -> list[str]:
    """What writes 2.3 as 2.300 would not write 700 so, unless its point marks thousands."""
    if not is_text(column):
        return []
    cells = column.iloc[:: 1 + len(column) // _SAMPLE_ROWS]
    with_points = cells[cells.str.contains(".", regex=False)]
    could_be_groups = with_points.str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}").all()
    padded = with_points[with_points.str.endswith("0")]
    if padded.empty or not could_be_groups or not cells.str.fullmatch(r"-?\d{2,3}").any():
        return []
    return [
        f"In {name}, the point in {padded.iloc[0]} is read as a decimal point. If it marks "
        'thousands, set decimal = "," in the study\'s [log] table.'
    ]
