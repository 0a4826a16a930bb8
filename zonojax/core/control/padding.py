"""Gives the loops of a grid's cells one shape, so that one compiled program takes them all.

A gain of 0 leaves a cell's controller fewer states, and an infinite limit fewer watched signals.
What is added is zero, and has no limit, so each cell runs as it would alone.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zonojax.core.control.following import MOST_ROWS
from zonojax.core.control.law import Law
from zonojax.core.control.limits import FAR
from zonojax.core.control.loop import Certificates, Loop
from zonojax.core.control.tubes import STRETCHES, Outlook, Tubes


class _Sizes(NamedTuple):
    states: int
    steps: int
    facets: int
    signals: int

    @classmethod
    def of(cls, loop: Loop) -> "_Sizes":
        return cls(
            states=len(loop.law.A),
            steps=len(loop.law.references),
            facets=0 if loop.bounds is None else len(loop.bounds.facets),
            signals=0 if loop.certificates is None else len(loop.certificates.watched),
        )


def _grown(array: Any, by: dict[int, int], **how: Any) -> Any:
    """The array with so many more entries at the end of some axes; zeros by default."""
    return np.pad(array, [(0, by.get(axis, 0)) for axis in range(-np.ndim(array), 0)], **how)


def _law(law: Law, more: _Sizes) -> Law:
    first_state = law.first_state
    if law.function is None:
        first_state = _grown(first_state, {-1: more.states})
    return dataclasses.replace(
        law,
        A=_grown(law.A, {-2: more.states, -1: more.states}),
        B=_grown(law.B, {-2: more.states}),
        C=_grown(law.C, {-1: more.states}),
        B_applied=_grown(law.B_applied, {-2: more.states}),
        references=_grown(law.references, {-2: more.steps}, mode="edge"),
        first_state=first_state,
    )


def _tubes(tubes: Tubes, more: _Sizes) -> Tubes:
    def with_signals(rows: Any) -> Any:
        by_stretch = rows.reshape(*rows.shape[:-1], STRETCHES, rows.shape[-1] // STRETCHES)
        return _grown(by_stretch, {-1: more.signals}).reshape(*rows.shape[:-1], -1)

    return Tubes(
        maps=_grown(with_signals(tubes.maps), {-2: more.states}),
        doubts=_grown(with_signals(tubes.doubts), {-2: more.states}),
        centres=_grown(_grown(tubes.centres, {-1: more.states}), {-2: more.steps}, mode="edge"),
        reach=_grown(with_signals(tubes.reach), {-3: more.steps}, mode="edge"),
        slips=_grown(tubes.slips, {-2: more.states, -1: more.signals}),
        rounding=_grown(tubes.rounding, {-1: more.signals}),
    )


def _certificates(own: Certificates, more: _Sizes) -> Certificates:
    no_ends = np.tile([[-FAR], [FAR]], more.signals)
    outlook = own.outlook._replace(
        reach=_grown(own.outlook.reach, {-1: more.signals}),
        rounding=_grown(own.outlook.rounding, {-1: more.signals}),
    )
    return Certificates(
        watched=_grown(own.watched, {-2: more.signals}),
        ends=np.hstack([own.ends, no_ends]),  # type: ignore[arg-type]
        of_models=_tubes(own.of_models, more),
        of_covers=None if own.of_covers is None else _tubes(own.of_covers, more),
        outlook=outlook,
    )


def _of_no_limit(like: Certificates) -> Certificates:
    """Certificates of the same shape that let every input pass."""

    def zeros(parts: Any) -> list:
        return [np.zeros_like(part) for part in parts]

    tubes = Tubes(*zeros(like.of_models))
    return Certificates(
        watched=np.zeros_like(like.watched),  # type: ignore[arg-type]
        ends=np.tile([[-FAR], [FAR]], len(like.watched)),  # type: ignore[arg-type]
        of_models=tubes,
        of_covers=None if like.of_covers is None else tubes,
        outlook=Outlook(*zeros(like.outlook)),
    )


def _padded(loop: Loop, more: _Sizes) -> Loop:
    if not any(more):
        return loop
    bounds = loop.bounds
    if bounds is not None:
        bounds = bounds._replace(facets=_grown(bounds.facets, {-2: more.facets}))
    certificates = None if loop.certificates is None else _certificates(loop.certificates, more)
    return Loop(_law(loop.law, more), bounds, loop.limits, certificates)


def with_one_shape(loops: Sequence[Loop]) -> list[Loop]:
    """These loops, each with as many states, signals and rows as the largest."""
    sizes = np.array([_Sizes.of(loop) for loop in loops])
    missing = [_Sizes(*row) for row in sizes.max(axis=0) - sizes]
    if _Sizes(*sizes.max(axis=0)).steps > MOST_ROWS:  # Their bounds do not go row by row.
        missing = [more._replace(steps=0) for more in missing]
    padded = [_padded(loop, more) for loop, more in zip(loops, missing)]

    limits = next((loop.limits for loop in padded if loop.limits is not None), None)
    promised = next((loop.certificates for loop in padded if loop.certificates is not None), None)
    unlimited = None if limits is None else np.tile([[-FAR], [FAR]], limits.shape[1])
    unfiltered = None if promised is None else _of_no_limit(promised)
    return [
        Loop(loop.law, loop.bounds, unlimited, unfiltered)  # type: ignore[arg-type]
        if loop.limits is None or (np.abs(loop.limits) == FAR).all()
        else loop
        for loop in padded
    ]
