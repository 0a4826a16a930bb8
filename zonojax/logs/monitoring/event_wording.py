"""A log's events in its own rows, in words and as plain data."""

from collections.abc import Sequence

import numpy as np

from zonojax.logs.monitoring.bank_runner import Band
from zonojax.logs.monitoring.fault_size import Range
from zonojax.logs.monitoring.verdict import Event
from zonojax.logs.reading.log import Log
from zonojax.wording import outwards, plural

_MOST_SUSPECTS = 8


def with_signals(event: Event, band: Band, outputs: np.ndarray, log: Log) -> Event:
    """A model's event. A fault gets the outputs by how far out they are, and every suspect."""
    if event.kind != "fault":
        return event
    lower = band.lower[event.row]
    upper = band.upper[event.row]
    with np.errstate(all="ignore"):
        far = np.nan_to_num(np.abs(2 * outputs[event.row] - lower - upper) / (upper - lower))
    worst = np.argsort(-far, kind="stable")[: max(1, (far > 1).sum())]
    signals = tuple(log.output_names[index] for index in worst)
    return event._replace(signals=signals, suspects=tuple(log.signal_names))


def in_rows(event: Event, log: Log) -> Event:
    """The event with the file's rows in place of samples."""
    sizes = {}
    for name, sizing in event.sizes.items():
        first, last = sizing.began
        # An onset in a gap counts from the row before it to the row after.
        sizes[name] = sizing._replace(began=(log.row_of(first + 1) - 1, log.row_of(last)))
    outliers = tuple(map(log.row_of, event.outliers))
    return event._replace(row=log.row_of(event.row), sizes=sizes, outliers=outliers)


def as_data(event: Event, log: Log) -> dict[str, object]:
    """The event as data that JSON can hold."""
    sizes = {
        name: {"began": list(sizing.began), "ranges": [own._asdict() for own in sizing.ranges]}
        for name, sizing in event.sizes.items()
    }
    listed = "consistent", "unsure", "outliers", "signals", "suspects"
    lists = {name: list(getattr(event, name)) for name in listed}
    return event._asdict() | lists | {"sizes": sizes, "time": log.time_of(event.row)}


def when(log: Log, row: int) -> str:
    """A row's time in brackets, if it has one."""
    time = log.time_of(row)
    time = f"{time:.12g}" if isinstance(time, float) else time
    return "" if time is None else f" ({log.time_name} = {time})"


def _range_in_words(own: Range, log: Log) -> str:
    if own.quantity == "fault":
        span = outwards(own.lower, own.upper, 1e-3 * max(abs(own.lower), abs(own.upper), 1e-200))
        return f"fault signal {own.index + 1} is {span}"
    span = outwards(100 * own.lower, 100 * own.upper, 0.1)
    if own.quantity == "sensor_gain":
        return f"{log.output_names[own.index]} reads {span}% of the true value"
    return f"{log.input_names[own.index]} gives {span}% of its effect"


def sizes_in_words(event: Event, log: Log, modes: Sequence[str]) -> list[str]:
    """A line for each of these modes that has a size."""
    lines = []
    for name, ((first, last), ranges) in event.sizes.items():
        rows = f"at row {first:,}" if first == last else f"in rows {first:,} to {last:,}"
        values = " and ".join(_range_in_words(own, log) for own in ranges)
        if name in modes:
            lines.append(f"  If {name} has kept one size, it began {rows}, and {values}.")
    return lines


def signals_in_words(event: Event, log: Log) -> list[str]:
    """A fault's signals and suspects, as far as they narrow it down."""
    if event.kind != "fault" or len(log.signal_names) < 2:
        return []
    lines = []
    if len(log.output_names) > 1:
        lines.append(f"Signals furthest out of bounds: {', '.join(event.signals)}.")
    if not event.suspects:
        lines.append("No one sensor explains it: the plant itself has changed, or several sensors.")
    elif len(event.suspects) < len(log.signal_names):
        names = ", ".join(event.suspects[:_MOST_SUSPECTS])
        if (more := len(event.suspects) - _MOST_SUSPECTS) > 0:
            names += f" and {more} more"
        lines.append(f"Sensors that could each explain it alone: {names}.")
    return lines


def in_words(event: Event, log: Log, has_modes: bool = True) -> list[str]:
    """The event's lines in a list of events."""
    first, *others = event.consistent or ("",)
    if event.kind == "outlier":
        rows = ", ".join(f"{row:,}" for row in event.outliers)
        what = f"an outlier. Without {plural(len(event.outliers), 'row')} {rows}, {first} goes on."
        if others:
            what += f" It can also be a lasting fault: {', '.join(others)}."
    elif event.kind == "recovery":
        what = f"a recovery. From here {first} explains the log again"
        what += f", as does {', '.join(others)}." if others else "."
    elif first:
        what = f"a fault. It can be: {', '.join(event.consistent)}."
    else:
        what = "a fault, which no mode explains." if has_modes else "a fault."
    sizes = [f"  {line}" for line in sizes_in_words(event, log, event.consistent)]
    sizes += [f"    {line}" for line in signals_in_words(event, log)]
    return [f"  Row {event.row:,}{when(log, event.row)}: {what}", *sizes]
