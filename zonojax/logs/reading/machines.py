"""Tells a log of several machines or runs from one whose rows are only out of order."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from zonojax.logs.reading.formats.frames import cells_of
from zonojax.logs.reading.formats.values import MISSING
from zonojax.logs.reading.time_grid import Times
from zonojax.studies.parsing.lazy_pandas import Column, pandas

_LABEL = r"[\W_]*(id|no|nr|num|number|name|serial)"
_MACHINE = re.compile(
    rf"(?i)\W*((machine|unit|asset|device|equipment|vehicle|station|site|serial)({_LABEL})?"
    rf"|(engine|turbine|pump|motor|robot|plant|run){_LABEL})\W*"
)
# Fewer rows out of order are a slip of one logger, which any switch might seem to explain.
_FEWEST_LATE_ROWS = 3
_MEND = "Split it, and give each as a log of its own."


def names_a_machine(name: object) -> bool:
    """Whether a column of this name says which machine a row is of."""
    return bool(_MACHINE.fullmatch(str(name)))


def _listed(labels: Column) -> str:
    different = labels.unique()
    return ", ".join(map(str, different[:3])) + (", …" if len(different) > 3 else "")


def remarks_on_machines(columns: Sequence[Column]) -> list[str]:
    """What is to be said of each column that names several machines."""
    remarks = []
    for column in columns:
        if names_a_machine(column.name):
            labels = cells_of(column, as_text=True)
            labels = labels[~labels.str.lower().isin(MISSING) & labels.duplicated(keep=False)]
            if labels.nunique() > 1:
                remarks.append(
                    f"The column {column.name!r} has {_listed(labels)}, so the log may be of "
                    "several machines. If so, split it, and give each as a log of its own."
                )
    return remarks


def _parts_the_times(labels: Column, times: Times) -> bool:
    """Whether the times ascend for each label, and the labels' times overlap."""
    if not 1 < labels.nunique() <= len(times) / 2:
        return False
    groups = pandas.Series(times).groupby(labels.to_numpy())
    # One repeated row need not hide the cause.
    if (groups.diff() <= 0).mean() > 0.01:
        return False
    spans = groups.agg(["min", "max"]).sort_values("min").to_numpy()
    return bool((spans[1:, 0] <= spans[:-1, 1]).any())


def advice_on_disorder(
    times: Times, values: Float[np.ndarray, "rows signals"], columns: Sequence[Column]
) -> str:
    """What to do about times that do not ascend. `columns` are all that the log has."""
    is_late = times[1:] <= np.maximum.accumulate(times)[:-1]
    rows = pandas.DataFrame(np.c_[times, values]).drop_duplicates()
    only_overlaps = (np.diff(rows[0]) > 0).all()
    if is_late.sum() < _FEWEST_LATE_ROWS or only_overlaps:
        return "Sort the rows and remove repeats."
    every = [cells_of(column, as_text=True).iloc[-len(times) :] for column in columns]
    every.sort(key=lambda labels: (not names_a_machine(labels.name), labels.nunique()))
    for labels in every:
        if _parts_the_times(labels, times):
            return (
                f"The column {labels.name!r} has {_listed(labels)}, each with times of its own, "
                f"so the log is of several machines or runs. {_MEND}"
            )
    if rows.duplicated(0).sum() >= _FEWEST_LATE_ROWS:
        return (
            "Rows with different values share their times, so the log may be of several machines "
            f"or runs. {_MEND} If it is of one, export its times with more digits."
        )
    # Stamps of different machines need not be equal, but each machine's ascend over the same span.
    restarts = 1 + np.flatnonzero(np.diff(rows[0]) <= 0)
    stretches = np.split(rows[0].to_numpy(), restarts)
    is_long = min(map(len, stretches)) > _FEWEST_LATE_ROWS
    if is_long and any(a[0] < b[-1] for a, b in zip(stretches, stretches[1:])):
        return f"The time starts again, so the log may be of several machines or runs. {_MEND}"
    return "Sort the rows and remove repeats."
