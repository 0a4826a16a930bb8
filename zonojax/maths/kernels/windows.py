"""The kernels of the window test: a solver that is not trusted, and the sums that check it.

Most windows are still consistent, and the last step has left a trajectory that shows it: the
witness. The solver fixes that trajectory's state some instants back, and solves for the rest. Any
success keeps the mode, which needs no check. It goes further back on each failure, and only the
whole window can exclude.
"""

import jax.numpy as jnp
from jaxtyping import Array

from zonojax.maths.kernels import banded, short_windows
from zonojax.maths.kernels.dispatch import Kernel, Needed
from zonojax.maths.kernels.native.signature import Condition, Signature
from zonojax.maths.kernels.ring import Finding, Ring
from zonojax.maths.runtime.batching import only_if
from zonojax.maths.runtime.devices import on_cpu

# Up to this many stacked outputs, writing the generators out takes the twin less than its loops.
_DENSE_ROWS_ON_CPU, _DENSE_ROWS = 48, 128
_SHORT = 5
# About how much of a batch needs the short rung, and each longer one.
_SHORT_SHARE, _LONG_SHARE = 1 / 3, 1 / 16


def _shortened(ring: Ring, witness: Array, count: int) -> Ring:
    """The last instants in order: from the witness, unless they are all that is known."""
    whole, fixed = ring.known <= count, witness[ring.last_slots(count)[0]]
    # The shortest rung is the busiest, and so it leaves a wide start to the others.
    start = ring.start[:0] if count == 2 < len(witness) else jnp.where(whole, ring.start, 0)
    return ring.last(count)._replace(start=start, origin=jnp.where(whole, ring.origin, fixed))


def _rung(count: int, verdict_only: bool, tried: Array, ring: Ring, witness: Array) -> Finding:
    """The finding for the last `count` instants, oldest first."""

    def solve(last: Ring, whole: Array, tried: Array) -> Finding:
        if count * last.outputs > (_DENSE_ROWS_ON_CPU if on_cpu() else _DENSE_ROWS):
            return banded.solve(last, whole, verdict_only)
        if count == len(witness):
            return short_windows.solve_carefully(last, tried, verdict_only)
        return short_windows.solve_quickly(last, whole)

    def shorten_and_solve(ring: Ring, witness: Array, tried: Array) -> Finding:
        return solve(_shortened(ring, witness, count), ring.known <= count, tried)

    if count > _SHORT:
        return only_if(tried, shorten_and_solve, ring, witness, tried, share=_LONG_SHARE)
    last, share = _shortened(ring, witness, count), 1 if count == 2 else _SHORT_SHARE
    if count == 2 and not on_cpu():  # Nearly all need it, so packing would gain nothing.
        found = solve(last, ring.known <= count, tried)
        return found._replace(explained=tried & found.explained, refuted=tried & found.refuted)
    return only_if(tried, solve, last, ring.known <= count, tried, share=share)


def _counts(length: int) -> list[int]:
    """The rungs' lengths. Each is compiled by itself, so they are few."""
    return [count for count in (2, _SHORT, 20, 80) if 2 * count <= length] + [length]


def _window(needed: Needed, *arrays: Array, verdict_only: bool) -> tuple:
    """The `Finding` for a `Ring`, given a witness and 1 if that holds, or else 0.

    Without `verdict_only` the direction is within 0.1% of the best, whatever the gauge.
    """
    *parts, witness, has_witness = arrays
    ring, is_open, explained = Ring(*parts), jnp.asarray(needed), jnp.array(False)
    multipliers, states, ages = jnp.zeros_like(ring.data[:, 0]), witness, ring.ages()
    for count in _counts(len(witness)) if verdict_only else [len(witness)]:
        whole = (ring.known <= count) & (count > 2 or count == len(witness))
        # In a new window, the shortest rung starts from the origin.
        tried = is_open & ((has_witness > 0) | (ring.known <= count))
        found = _rung(count, bool(verdict_only), tried, ring, witness)
        # Picking for each slot is quicker than scattering the new instants.
        is_new, place = (tried & (ages < count))[:, None], jnp.maximum(count - 1 - ages, 0)
        multipliers = jnp.where(is_new, found.multipliers[place], multipliers)
        states = jnp.where(is_new, found.states[place], states)
        explained |= found.explained
        is_open &= ~(found.explained | (whole & found.refuted))
    return multipliers, states, explained.astype(witness.dtype)


def _window_sums(needed: Needed, *arrays: Array) -> tuple:
    """What a direction proves of a `Ring`, before rounding is allowed for.

    Returns:
        reach, support: if the window is consistent, |reach| <= support + doubt.
        doubt: what the slack adds, and each state times the part of its multiplier that is left.
        products, terms: the sizes of the products in the support and the doubt, and in the reach.
    """
    *parts, multipliers = arrays
    ring = Ring(*parts)
    ages, p, n = ring.ages()[:, None], ring.outputs, len(ring.origin)
    present, is_oldest = ages < ring.known, ages == ring.known - 1
    # Nothing follows the newest instant, so its next state has no multipliers.
    used = present & ((ages > 0) | (jnp.arange(p + n) < p))
    own = jnp.where(used, multipliers, 0)
    entries = jnp.where(used[:, None], ring.equations * own[:, None], 0)
    values, sizes = entries.sum(axis=2), jnp.abs(entries).sum(axis=2)
    target, slack = (jnp.where(used, ring.data[:, row] * own, 0) for row in (0, 1))
    radius = jnp.where(present, ring.data[:, 2, p:], 0)
    left = jnp.where(is_oldest, 0, values[:, :n] - jnp.roll(own[:, p:], 1, axis=0))
    first = jnp.where(is_oldest, values[:, :n], 0).sum(axis=0)
    at_start, at_origin = ring.start * first, ring.origin * first
    return (
        target.sum() - at_origin.sum(),
        jnp.abs(values[:, n:]).sum() + jnp.abs(at_start.sum(axis=1)).sum(),
        jnp.abs(slack).sum() + (jnp.abs(left) * radius).sum(),
        sizes[:, n:].sum() + (sizes[:, :n] * radius).sum() + jnp.abs(at_start).sum(),
        jnp.abs(target).sum() + jnp.abs(at_origin).sum(),
    )


_RING = dict(zip(Ring._fields, ("q n", "n", "T k s", "T parts s", "", "")))
_FITS: dict[str, Condition] = {
    "a window needs an instant and a state": lambda size: size.T > 0 and size.n > 0,
    "an instant needs an output, and a row for each state": lambda size: (
        size.n < size.s and size.n <= size.k
    ),
    "an instant's data have {parts} rows. Give 3": lambda size: size.parts == 3,
}
window = Kernel(
    _window,
    Signature(
        _RING | {"witness": "T n", "has_witness": ""},
        ["T s", "T n", ""],
        {"verdict_only": True},
        _FITS,
    ),
)
window_sums = Kernel(_window_sums, Signature(_RING | {"multipliers": "T s"}, [""] * 5, {}, _FITS))
