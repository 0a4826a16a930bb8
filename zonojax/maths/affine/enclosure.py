"""Affine arithmetic along a tape, with bounds on its own rounding errors."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from zonojax.errors import InputError
from zonojax.maths.affine.chords import in_any, on_curves
from zonojax.maths.affine.combinations import COMBINATIONS
from zonojax.maths.affine.forms import (
    LOST,
    ULPS,
    Forms,
    Linearisation,
    Row,
    curve_error,
    no_wider_than_its_range,
)
from zonojax.maths.affine.graph import Graph
from zonojax.maths.affine.refusals import explaining_slips
from zonojax.maths.affine.tape import Tape
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.kernels.tapes import enclosure
from zonojax.maths.numerics.precision import call_in_own_precision, full_precision
from zonojax.maths.numerics.pytrees import select
from zonojax.maths.numerics.rounding import epsilon, settled, smallest
from zonojax.maths.numerics.safe_gradients import absolute, larger, smaller
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.zonotope import Zonotope

_EXACT = ("square", "abs")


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


class _Run:
    """One pass along a tape, over a set with these generators."""

    def __init__(self, tape: Tape, generators: Float[Array, "n m"], lenient: bool) -> None:
        self.tape, self.generators, self.eps = tape, generators, epsilon(generators)
        self.lenient = lenient
        # A slope that is flushed to zero drops a multiple of a state's deviation.
        deviations = lax.stop_gradient(jnp.abs(generators).sum())
        self.tiny = smallest(generators) * (2**20 + 4 * tape.terms * deviations)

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
            (doubts > 0) @ atoms.lost.astype(size.dtype) > 0,
        )
        width = self.width(forms)
        low = larger(forms.low, forms.center - width)
        high = larger(low, smaller(forms.high, forms.center + width))
        forms = forms._replace(low=low, high=high)
        overflowed = ~jnp.isfinite(4 * forms.size + width + low + high)
        blank = jax.tree.map(jnp.zeros_like, forms)._replace(lost=overflowed)
        return jax.tree.map(
            lambda zero, own: jnp.where(overflowed.T, zero.T, own.T).T, blank, forms
        )

    def _linearised(self, x: Forms, slots: Array) -> Linearisation:
        places = {kind: slots == index for index, kind in enumerate(self.tape.kinds)}
        curves = {kind: places[kind] for kind in self.tape.curves}
        parts = [
            (places[k], COMBINATIONS[k].line(x, self.width)) for k in places if k not in curves
        ]
        if curves:
            line = on_curves(self.tape.curves, curves, x, self.lenient)
            parts.append((in_any([*curves.values()]), line))
        found = jax.tree.map(jnp.zeros_like, parts[0][1])
        for here, own in parts:
            found = select(here, own, found)
        return no_wider_than_its_range(found)

    def _relative_error(self, slots: Array) -> Array | float:
        """Of each slot's operation. Products and comparisons are as accurate on any device."""
        plain = ULPS * self.eps
        coarse = curve_error(self.generators)
        if coarse == plain:
            return plain
        kinds = enumerate(self.tape.kinds)
        curves = [
            slots == i for i, kind in kinds if kind in self.tape.curves and kind not in _EXACT
        ]
        return jnp.where(in_any(curves), coarse, plain).astype(self.generators.dtype)

    def level(self, atoms: Float[Array, "atoms columns"], entry: tuple) -> tuple[Array, None]:
        """The packed atoms, with one more level's."""
        first, weights, doubts, slots = entry
        x = self.sums(Forms.unpacked(atoms), weights, doubts)
        # The operations decide by these ends: which branch, and whether they are defined.
        low, high = settled(jnp.stack([x.low, x.high]))
        line = self._linearised(x._replace(low=low, high=high), slots)
        ulps = self._relative_error(slots)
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
        rows, blank = new.packed(), np.arange(atoms.shape[1]) == LOST
        lost = (rows[:, LOST] > 0) | ~jnp.isfinite(rows[:, :LOST].sum(axis=1))
        rows = jnp.where(lost[:, None], blank, rows)
        return lax.dynamic_update_slice_in_dim(atoms, rows, first, 0), None


def by_levels(
    tape: Tape,
    middle: Float[Array, " n"],
    generators: Float[Array, "n m"],
    others: Float[Array, "2 others"],
    domain: Float[Array, "ends n"],
    lenient: bool,
) -> tuple[Float[Array, "outputs symbols"], Float[Array, "4 outputs"]]:
    """The twin of the kernel `enclosure`, in kernels/tapes.py."""
    run, n, dtype = _Run(tape, generators, lenient), len(middle), middle.dtype
    rest, one = jnp.zeros(tape.atoms - tape.first, dtype), jnp.ones(1, dtype)
    center = jnp.concatenate([one, middle, others[0], rest])
    radius = jnp.concatenate([0 * one, absolute(generators).sum(axis=1), others[1], rest])
    radius = radius * (1 + (generators.shape[1] + 4) * run.eps) + run.eps * absolute(center)
    flushed = jnp.where(jnp.arange(tape.atoms) > 0, run.tiny, 0)
    low, high = center - radius - flushed, center + radius + flushed
    if len(domain):
        margin = 2 * run.eps * jnp.abs(domain)
        inside = (
            smaller(larger(e[1 : 1 + n], domain[0] - margin[0]), domain[1] + margin[1])
            for e in (low, high)
        )
        low, high = (old.at[1 : 1 + n].set(new) for old, new in zip((low, high), inside))
    scales = jnp.concatenate([0 * one, jnp.ones(n, dtype), others[1], rest])
    size = lax.stop_gradient(jnp.abs(center) + radius + flushed)
    atoms = Forms(center, jnp.diag(scales), flushed, low, high, size, jnp.zeros(tape.atoms, bool))
    tables = tape.tables(dtype)
    if tape.slots.size:
        firsts = tape.first + tape.slots.shape[1] * np.arange(len(tape.slots), dtype=np.int32)
        levels = firsts, tables.weights, tables.doubts, tables.slots
        atoms = Forms.unpacked(lax.scan(run.level, atoms.packed(), levels)[0])
    found = run.sums(atoms, tables.results, tables.result_doubts)
    error = jnp.where(found.lost, jnp.nan, found.error)
    numbers = jnp.stack([found.center, error, found.low + 0 * error, found.high + 0 * error])
    return found.slopes[:, np.r_[1 : tape.first, tape.used]], numbers


@functools.partial(jax.jit, static_argnames=("tape", "lenient"))
def enclosure_along(
    tape: Tape,
    states: Zonotope | Factored,
    others: Float[Array, "2 others"],
    domain: Float[Array, "2 n"] | None = None,
    lenient: bool = False,
    needed: Needed = True,
) -> Enclosure:
    """The tape's outputs over a set of its first inputs, and the `others`' centres and radii.

    It holds wherever the function is defined and the state lies in the `domain`; else it is NaN.
    If `lenient`, it also holds for roots that are taken as 0 below 0. If it is not `needed`, it
    is unspecified.
    """
    states, n = Factored.of(states), len(states.center)
    inputs, dtype = n + others.shape[1], jnp.result_type(others, *jax.tree.leaves(states))
    tape.require_inputs(inputs)
    ends = jnp.zeros((0, n), dtype) if domain is None else domain.astype(dtype)
    given = *states.factors.operands, states.center, others, ends, tape.program(dtype)
    options = {"lenient": lenient, "in_jax": functools.partial(by_levels, tape), **tape.sizes}
    slopes, (center, *bounds) = enclosure(needed, *given, **options)
    return Enclosure(center, slopes[:, :n], slopes[:, n:inputs], slopes[:, inputs:], *bounds)


def enclose(function: Callable, zonotope: Zonotope, domain: Sequence | None = None) -> Zonotope:
    """A zonotope that holds `function(x)` for every x in the set at which it is defined.

    Its first generators belong to the set's own, so the two stay correlated. It covers its own
    rounding, works under `jit`, `vmap` and `grad`, and has NaN where no bound exists.

    Args:
        function: a plain `jax.numpy` function from a vector to an array, which is flattened.
        zonotope: the set.
        domain: a pair of lower and upper bounds that x is known to keep to as well.

    Examples:
        >>> roots = zj.enclose(jnp.sqrt, zj.Zonotope.box([4.0], center=[5.0]))  # x from 1 to 9
        >>> bool(roots.contains([1])), bool(roots.contains([4]))
        (True, False)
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
    with explaining_slips():
        point = jax.ShapeDtypeStruct(zonotope.center.shape, jnp.result_type(float))
        probe = jax.make_jaxpr(lambda x: function(x))(point)
    traced |= any(isinstance(constant, jax.core.Tracer) for constant in probe.consts)
    del probe  # It would keep JAX's float32 copies of the function's constants alive.
    return image(zonotope) if traced else call_in_own_precision(image, zonotope)
