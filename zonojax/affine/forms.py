"""Affine arithmetic along a tape, with bounds on its own rounding errors."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.affine.curves import CURVES, Curve
from zonojax.affine.graph import Graph
from zonojax.affine.tape import Tape
from zonojax.errors import InputError
from zonojax.kernels.arithmetic import (
    absolute,
    call_in_own_precision,
    epsilon,
    full_precision,
    larger,
    select,
    smaller,
    smallest,
    take,
)
from zonojax.sets.zonotope import Zonotope

# Twice the error, in units of the last place, that JAX documents for the curves on CPUs and GPUs:
# once for the enclosure, and once for a simulated plant.
_ULPS = 16
# In packed forms, the column after the five numbers and before the slopes.
_LOST = 5
Row = Float[Array, "*rows"]


class Forms(NamedTuple):
    """Numbers center + slopes · s ± error, which also lie in [low, high].

    There is a symbol in s for each atom: a state's deviation from its centre, or else in [-1, 1].
    """

    center: Row
    slopes: Float[Array, "*rows atoms"]
    error: Row
    low: Row
    high: Row
    # A bound on the sum of the absolute values of the form's terms.
    size: Row
    # Whether nothing is known, as after a division by a range that holds 0.
    lost: Bool[Array, "*rows"]

    def packed(self) -> Float[Array, "*rows columns"]:
        """One array, which a loop carries with less code than seven."""
        numbers = self.center, self.error, self.low, self.high, self.size, self.lost
        return jnp.concatenate([jnp.stack(numbers, -1, dtype=self.low.dtype), self.slopes], -1)

    @staticmethod
    def unpacked(table: Float[Array, "*rows columns"]) -> "Forms":
        """The inverse of `packed`."""
        center, error, low, high, size = (table[..., column] for column in range(_LOST))
        return Forms(center, table[..., _LOST + 1 :], error, low, high, size, table[..., _LOST] > 0)


class Linearisation(NamedTuple):
    """An operation is Σ weights · operands + offset ± radius, and lies in [low, high]."""

    weights: Float[Array, "operands slots"]
    offset: Row
    radius: Row
    low: Row
    high: Row
    # The size of the terms of the offset and the radius.
    size: Row
    lost: Bool[Array, " slots"]


class Enclosure(NamedTuple):
    """f(x) = center + matrix (x - the set's centre) + the symbols' generators ± error.

    It also lies in [low, high]. `by_inputs` belongs to the inputs past x, and `own` to the curves.
    """

    center: Float[Array, " outputs"]
    matrix: Float[Array, "outputs n"]
    by_inputs: Float[Array, "outputs others"]
    own: Float[Array, "outputs operations"]
    error: Float[Array, " outputs"]
    low: Float[Array, " outputs"]
    high: Float[Array, " outputs"]


class _Shape(NamedTuple):
    """A curve over a range: its values at the ends, a derivative, its gaps and its extremes."""

    first: Row
    last: Row
    derivative: Row
    below: Row
    above: Row
    least: Row
    most: Row


def _shape(curve: Curve, low: Row, high: Row, point: Row, p: Row) -> _Shape:
    first, last = curve.value(jnp, low, p), curve.value(jnp, high, p)
    extremes = curve.extremes(low, high) if curve.extremes else (first, last)
    return _Shape(first, last, curve.slope(point, p), *curve.gaps(low, high, p), *extremes)


def _on_curves(places: dict[str, Bool[Array, " slots"]], x: Forms) -> Linearisation:
    """Each named curve in its slots. They share all but their shapes, which compiles faster.

    Any slope is sound, so a range too short for a chord takes the derivative.
    """
    low, high, p, eps = x.low[0], x.high[0], x.center[min(1, len(x.center) - 1)], epsilon(x.low)
    clipped = _in_any([here for name, here in places.items() if CURVES[name].clipped])
    low, high = (jnp.where(clipped, larger(end, 0), end) for end in (low, high))
    defined = _in_any([here & CURVES[name].defined(low, high, p) for name, here in places.items()])
    low, high, p = (jnp.where(defined, part, 1) for part in (low, high, p))
    reach = larger(-low, high)
    wide = high - low > eps**0.5 * reach + smallest(low) ** 0.4
    arguments = jnp.stack([low, high, jnp.where(wide, 1, (low + high) / 2), p])
    shapes = jnp.zeros((len(_Shape._fields), len(low)), low.dtype)
    for name, here in places.items():
        own = _shape(CURVES[name], *jnp.where(here, arguments, 1))
        shapes = jnp.where(here, jnp.stack(own), shapes)
    first, last, derivative, below, above, *extremes = shapes
    least, most = smaller(*extremes), larger(*extremes)
    slope = jnp.where(wide, (last - first) / jnp.where(wide, high - low, 1), derivative)
    size = lax.stop_gradient(jnp.abs(first) + jnp.abs(last))
    if "power" in places:  # The exponent's own error counts as often as the logarithm is large.
        logarithm = sum(jnp.abs(jnp.log(jnp.where(end > 0, end, 1))) for end in (low, high))
        growth = jnp.where(places["power"], logarithm * (jnp.abs(p) + x.error[1] / eps), 0)
        size = lax.stop_gradient(size * (1 + growth))
        room = jnp.where(places["power"], _ULPS * eps * size, 0)
        least, most = least - room, most + room
    below, above = smaller(below, most - least), smaller(above, most - least)
    ends = first - slope * low, last - slope * high
    bottom, top = smaller(*ends) - below, larger(*ends) + above
    weights = slope * (np.arange(len(x.center)) == 0)[:, None]
    size += below + above + jnp.abs(slope) * reach
    lost = x.lost[0] | ~defined
    return Linearisation(weights, (bottom + top) / 2, (top - bottom) / 2, least, most, size, lost)


def _in_any(masks: list[Bool[Array, " slots"]]) -> Any:
    return functools.reduce(operator.or_, masks, False)


def _product(x: Forms, width_of: Callable[[Forms], Row]) -> Linearisation:
    """With s and t the deviations scaled to [-1, 1], 4 s t = (s + t)² - (s - t)²."""
    low, high, eps = x.low[:2], x.high[:2], epsilon(x.low)
    middle, reach = (low + high) / 2, larger(-low, high)
    radius = (high - low) / 2 + 2 * eps * reach
    usable = (radius > smallest(low) ** 0.4).all(axis=0)
    scale = 1 / jnp.where(usable, radius, 1)
    signed = scale * np.array([[1, 1], [1, -1]], low.dtype)[..., None]
    both = x._replace(
        slopes=(signed[..., None] * x.slopes[:2]).sum(axis=1),
        error=(scale * x.error[:2]).sum(axis=0),
        size=(scale * (x.size[:2] + reach)).sum(axis=0),
    )
    most = absolute((signed * (x.center[:2] - middle)).sum(axis=1)) + width_of(both)
    up, down = radius[0] * radius[1] * jnp.where(usable, smaller(most / 2, 1), 1) ** 2
    corners = [a * b for a in (low[0], high[0]) for b in (low[1], high[1])]
    return Linearisation(
        jnp.pad(middle[::-1], ((0, len(x.center) - 2), (0, 0))),
        (up - down) / 2 - middle[0] * middle[1],
        (up + down) / 2,
        functools.reduce(smaller, corners),
        functools.reduce(larger, corners),
        2 * reach[0] * reach[1],
        x.lost[0] | x.lost[1],
    )


def _choice(x: Forms, width_of: Callable[[Forms], Row]) -> Linearisation:
    """The branch that the test settles, or else the middle of both."""
    test, no, yes = (take(x, place) for place in range(3))
    takes_no, takes_yes = (test.low <= 0) | test.lost, (test.high > 0) | test.lost
    both = takes_no & takes_yes
    apart = no._replace(
        slopes=yes.slopes - no.slopes, error=yes.error + no.error, size=yes.size + no.size
    )
    gap = absolute(yes.center - no.center) + width_of(apart)
    gap = smaller(gap, larger(yes.high - no.low, no.high - yes.low))
    share = jnp.where(both, 0.5, takes_yes).astype(gap.dtype)
    first, second = select(takes_no, no[3:5], yes[3:5]), select(takes_yes, yes[3:5], no[3:5])
    return Linearisation(
        jnp.stack([0 * share, 1 - share, share]),
        0 * share,
        jnp.where(both, gap / 2, 0),
        smaller(first[0], second[0]),
        larger(first[1], second[1]),
        jnp.where(both, gap, 0),
        (takes_no & no.lost) | (takes_yes & yes.lost),
    )


class _Run:
    """One pass along a tape, over a set with these generators."""

    def __init__(self, tape: Tape, generators: Float[Array, "n m"]) -> None:
        self.tape, self.generators, self.eps = tape, generators, epsilon(generators)
        self.tiny = smallest(generators) * 2**20

    def width(self, forms: Forms) -> Row:
        """How far the forms reach from their centres."""
        states = 1 + len(self.generators)
        spread = absolute(forms.slopes[..., 1:states] @ self.generators).sum(axis=-1)
        spread += absolute(forms.slopes[..., states:]).sum(axis=-1)
        summed = self.generators.shape[1] + self.tape.atoms + 8
        return spread * (1 + summed * self.eps) + forms.error + (states + 8) * self.eps * forms.size

    def sums(self, atoms: Forms, weights: Any, doubts: Any) -> Forms:
        """Linear combinations of the atoms, with their ranges."""
        unsigned, rounding = jnp.abs(weights), self.tape.terms * self.eps
        low = atoms.low - rounding * absolute(atoms.low)
        high = atoms.high + rounding * absolute(atoms.high)
        rising, falling = jnp.maximum(weights, 0), jnp.minimum(weights, 0)
        size = unsigned @ atoms.size
        doubt = 2 * doubts @ atoms.size + self.tiny * (1 + size)
        forms = Forms(
            weights @ atoms.center,
            weights @ atoms.slopes,
            unsigned @ atoms.error + doubt + rounding * size,
            rising @ low + falling @ high - doubt,
            rising @ high + falling @ low + doubt,
            size * (1 + rounding) + doubt,
            (unsigned > 0) @ atoms.lost.astype(size.dtype) > 0,
        )
        width = self.width(forms)
        low = larger(forms.low, forms.center - width)
        return forms._replace(low=low, high=larger(low, smaller(forms.high, forms.center + width)))

    def _linearised(self, x: Forms, slots: Array) -> Linearisation:
        places = {kind: slots == index for index, kind in enumerate(self.tape.kinds)}
        curves = {kind: here for kind, here in places.items() if kind in CURVES}
        parts = [(_in_any([*curves.values()]), _on_curves(curves, x))] if curves else []
        for kind, linearise in (("product", _product), ("choose", _choice)):
            if kind in places:
                parts.append((places[kind], linearise(x, self.width)))
        found = jax.tree.map(jnp.zeros_like, parts[0][1])
        for here, own in parts:
            found = select(here, own, found)
        return found

    def level(self, atoms: Float[Array, "atoms columns"], entry: tuple) -> tuple[Array, None]:
        """The packed atoms, with one more level's."""
        first, weights, doubts, slots = entry
        x = self.sums(Forms.unpacked(atoms), weights, doubts)
        line, ulps = self._linearised(x, slots), _ULPS * self.eps
        unsigned = absolute(line.weights)
        carried = (unsigned * x.size).sum(axis=0)
        rounding = lax.stop_gradient(ulps * (carried + line.size) + self.tiny)
        size = lax.stop_gradient(carried + jnp.abs(line.offset) + line.radius + 2 * rounding)
        own_symbol = jnp.arange(self.tape.atoms) == first + jnp.arange(len(slots))[:, None]
        new = Forms(
            (line.weights * x.center).sum(axis=0) + line.offset,
            (line.weights[..., None] * x.slopes).sum(axis=0) + line.radius[:, None] * own_symbol,
            (unsigned * x.error).sum(axis=0) + rounding,
            larger(line.low - ulps * absolute(line.low) - self.tiny, -size),
            smaller(line.high + ulps * absolute(line.high) + self.tiny, size),
            size,
            line.lost,
        )
        # Zeros stand in for what is lost, so that it spoils only the sums that it enters.
        rows, blank = new.packed(), np.arange(atoms.shape[1]) == _LOST
        lost = (rows[:, _LOST] > 0) | ~jnp.isfinite(rows[:, :_LOST].sum(axis=1))
        rows = jnp.where(lost[:, None], blank, rows)
        return lax.dynamic_update_slice_in_dim(atoms, rows, first, 0), None


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def enclosure_along(
    tape: Tape,
    states: Zonotope,
    others: Float[Array, "2 others"],
    domain: Float[Array, "2 n"] | None = None,
) -> Enclosure:
    """The tape's outputs over a set of its first inputs, and the `others`' centres and radii.

    It holds wherever the function is defined and the state lies in the `domain`; else it is NaN.
    """
    run, n, dtype = _Run(tape, states.generators), len(states.center), states.center.dtype
    rest, one = jnp.zeros(tape.atoms - tape.first, dtype), jnp.ones(1, dtype)
    center = jnp.concatenate([one, states.center, others[0], rest])
    radius = jnp.concatenate([0 * one, absolute(states.generators).sum(axis=1), others[1], rest])
    radius = radius * (1 + (states.generators.shape[1] + 4) * run.eps) + run.eps * absolute(center)
    low, high = center - radius, center + radius
    if domain is not None:
        margin = 2 * run.eps * jnp.abs(domain)
        inside = (
            smaller(larger(e[1 : 1 + n], domain[0] - margin[0]), domain[1] + margin[1])
            for e in (low, high)
        )
        low, high = (old.at[1 : 1 + n].set(new) for old, new in zip((low, high), inside))
    scales = jnp.concatenate([0 * one, jnp.ones(n, dtype), others[1], rest])
    size = lax.stop_gradient(jnp.abs(center) + radius)
    atoms = Forms(
        center, jnp.diag(scales), 0 * center, low, high, size, jnp.zeros(tape.atoms, bool)
    )
    if tape.slots.size:
        firsts = tape.first + tape.slots.shape[1] * np.arange(len(tape.slots), dtype=np.int32)
        tables = tape.weights.astype(dtype), tape.doubts.astype(dtype), tape.slots.astype(np.int32)
        atoms = Forms.unpacked(lax.scan(run.level, atoms.packed(), (firsts, *tables))[0])
    found = run.sums(atoms, tape.results.astype(dtype), tape.result_doubts.astype(dtype))
    slopes, error = found.slopes, jnp.where(found.lost, jnp.nan, found.error)
    own = slopes[:, tape.first + np.flatnonzero(tape.slots >= 0)]
    parts = slopes[:, 1 : 1 + n], slopes[:, 1 + n : tape.first], own
    return Enclosure(found.center, *parts, error, found.low + 0 * error, found.high + 0 * error)


def enclose(function: Callable, zonotope: Zonotope, domain: Any = None) -> Zonotope:
    """A zonotope that holds `function(x)` for every x in the set at which it is defined.

    Its first generators belong to the set's own, so the two stay correlated. It covers its own
    rounding, works under `jit`, `vmap` and `grad`, and has NaN where no bound exists.

    Args:
        function: a plain `jax.numpy` function from a vector to an array, which is flattened.
        zonotope: the set.
        domain: a pair of lower and upper bounds that x is known to keep to as well.
    """
    if not isinstance(zonotope, Zonotope):
        raise InputError("give a Zonotope, such as Zonotope.box([0.1, 0.1]).")

    @full_precision
    def image(states: Zonotope) -> Zonotope:
        dtype = jnp.result_type(states.center, states.generators)
        states, n = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), states), len(states.center)
        graph = Graph(function, [n], dtype)
        captured = jnp.concatenate([*map(jnp.ravel, graph.captured), jnp.zeros(0)], dtype=dtype)
        ends = None if domain is None else jnp.stack([jnp.full(n, end, dtype) for end in domain])
        found = enclosure_along(Tape(graph), states, jnp.stack([captured, 0 * captured]), ends)
        # The product's rounding errors.
        error = found.error + (n + 2) * epsilon(captured) * (jnp.abs(found.matrix) @ states.radius)
        columns = found.matrix @ states.generators, found.own, jnp.diag(error)
        return Zonotope(found.center, jnp.hstack(columns))

    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(domain))
    probe = jax.make_jaxpr(function)(
        jax.ShapeDtypeStruct(zonotope.center.shape, jnp.result_type(float))
    )
    traced |= any(isinstance(constant, jax.core.Tracer) for constant in probe.consts)
    return image(zonotope) if traced else call_in_own_precision(image, zonotope)
