"""What the samples so far say about a plant."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Generic, Self, TypeVar

import numpy as np
from jaxtyping import Float

from zonojax.core.diagnosis.narrowing import Ranges
from zonojax.logs.monitoring.fault_size import Sizing
from zonojax.records import Record

T = TypeVar("T")


class Deferred(Generic[T]):
    """A value that is worked out when it is first read, copied or saved."""

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute = compute

    @functools.cached_property
    def value(self) -> T:
        return self._compute()

    def __getstate__(self) -> dict[str, T]:
        return {"value": self.value}


@dataclasses.dataclass
class Event(Record):
    """Something that happened in a log.

    Attributes:
        row: where it showed.
        kind: "outlier" for a few rows after which the first mode explains the log again, "fault"
            for a lasting departure, and "recovery" for its end.
        consistent: the modes that explain a fault, or the rows after an outlier or a recovery. For
            an outlier, the fault modes among them explain the outlier's own rows too.
        unsure: those of them that are kept only because their numbers broke down.
        sizes: for a fault's modes, if they have kept one size: the first and last row at which
            each may have `began`, and the `ranges` of its gains or its signal.
        outliers: the rows that an outlier sets aside.
        settled: false while later rows may still change it.
        signals: for a fault in a log, the columns furthest out of their bounds, worst first.
        suspects: the columns whose being wrong, alone, can explain it. Only relations rule one out.

    It unpacks into its first seven attributes.
    """

    _fields = ("row", "kind", "consistent", "unsure", "sizes", "outliers", "settled")

    row: int
    kind: str
    consistent: tuple[str, ...]
    unsure: tuple[str, ...]
    sizes: dict[str, Sizing]
    outliers: tuple[int, ...]
    settled: bool
    # A live monitor may have no names for them, and still tells the same event.
    signals: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    suspects: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def __getattribute__(self, name: str) -> object:
        field = super().__getattribute__(name)
        return field.value if isinstance(field, Deferred) else field

    def _updated(self, **changes: object) -> Self:
        """Like `_replace`, but any field may be `Deferred`, and stays so."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other


@dataclasses.dataclass
class Verdict(Record):
    """What the samples so far say.

    Attributes:
        rows: the number of samples.
        alarm_row: the first sample, from 0, that the first mode cannot explain, or None.
        consistent: with no alarm, the modes that explain every sample. After one, those that can
            by taking over from the first mode at some row. It may be empty.
        unsure: the consistent modes that are kept only because their numbers broke down.
        margin: the first mode's largest gauge up to the alarm, from below. Above 1 it is refuted.
        input: the input applied from the last sample on.
        unseen: with no alarm, the other modes that may have taken over without showing yet.
        events: each `Event` so far, in order.
        unwatched: the first and last sample of each stretch in which a fault could have hidden,
            because the first mode's numbers broke down or its bounds were far too wide.
        lapsed: for a monitor with limits, a sentence for each reason why they are no longer
            promised, or never were, with its first row. It is empty while the promise holds.
        ranges: for each mode that is left at the end, the least and the greatest value of each of
            its unknown constants if it is the true mode; or None if no values fit. They are
            worked out when they are first read.

    It unpacks into its first six attributes.
    """

    _fields = ("rows", "alarm_row", "consistent", "unsure", "margin", "input")

    rows: int
    alarm_row: int | None
    consistent: tuple[str, ...]
    unsure: tuple[str, ...]
    margin: float
    input: Float[np.ndarray, " inputs"]
    unseen: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    unwatched: tuple[tuple[int, int], ...] = ()
    lapsed: tuple[str, ...] = ()
    ranges: Mapping[str, Ranges | None] = dataclasses.field(
        default_factory=dict, compare=False, repr=False
    )
