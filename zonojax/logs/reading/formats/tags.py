"""A historian's export with one row for each tag and time, as one column for each tag."""

from collections.abc import Sequence

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.reading.formats.headers import Name, Remark, places_in
from zonojax.logs.reading.formats.times import unordered_times
from zonojax.logs.reading.time_grid import typical_step
from zonojax.studies.parsing.lazy_pandas import Column, Frame, pandas

_TAGS = ("tag", "tagname", "name", "variable", "signal", "sensor", "point", "channel", "item")
_VALUES = ("value", "val", "reading", "measurement")
_TIMES = ("time", "timestamp", "datetime", "date", "t")


def _named(header: Sequence[Name], choices: Sequence[str]) -> list[Name]:
    plain = {"".join(filter(str.isalpha, str(name).lower())): name for name in header}
    return [plain[choice] for choice in choices if choice in plain][:1]


def long_columns(header: Sequence[Name]) -> list[Name]:
    """The columns of the time, the tag and the value, if this is such an export; else none."""
    tag, value = _named(header, _TAGS), _named(header, _VALUES)
    others = [name for name in header if name not in tag + value]
    return (_named(others, _TIMES) or others[:1]) + tag + value if tag and value and others else []


def _scans(rows: Frame) -> Column:
    """For each different time in order, the first one of its scan through the tags."""
    stamps = rows.time.drop_duplicates()
    times = pandas.Series(unordered_times(stamps), stamps.array).sort_values(kind="stable")
    for stamp in times.index[times.isna()][:1]:
        raise InputError(f"has the time {stamp!r}. Give a number, a clock time or a date.")
    by_tag = rows.time.map(times).groupby(rows.tag)
    period = min((typical_step(np.sort(own)) for _, own in by_tag if len(own) > 1), default=0)
    firsts, begun = [], -np.inf
    for stamp, time in times.items():
        if time - begun >= period / 2:
            first, begun = stamp, time
        firsts.append(first)
    return pandas.Series(firsts, times.index)


def by_tag(
    time: Column, tag: Column, value: Column, names: Sequence[Name], remark: Remark
) -> tuple:
    """A table with a row for each time, and the names' places in it."""
    rows = pandas.DataFrame({"time": time.array, "tag": tag.array, "value": value.array})
    rows = rows.drop_duplicates()
    for twice in rows[rows.duplicated(["time", "tag"])].head(1).itertuples():
        raise InputError(
            f"has two values of {twice.tag} at {twice.time}. If the log is of several "
            "machines, give each a log of its own; else remove one."
        )
    scans = _scans(rows)
    rows = rows.assign(time=rows.time.map(scans))
    if (
        rows.duplicated(["time", "tag"]).any()
        or 4 * len(rows) < scans.nunique() * rows.tag.nunique()
    ):
        raise InputError("has tags that share few times. Export them at one even step.")
    table = rows.pivot(index="time", columns="tag", values="value")
    table = table.reindex(index=scans.unique(), columns=rows.tag.unique())
    places = places_in([time.name, *table.columns], names, remark)
    remark("The log has one row for each tag. Its rows are counted here by their times.")
    table = table.set_axis(range(1, table.shape[1] + 1), axis=1).reset_index()
    return table.set_axis([0] * len(table)), places
