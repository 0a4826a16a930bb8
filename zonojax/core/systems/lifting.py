"""An instant's equations for the state and the tolerances together, z = (x, θ).

For z within a box about (x̂, θ̂), a matrix M(θ) times a vector v about v̂ is

    M(θ̂) v + Σ (θᵢ - θ̂ᵢ) Mᵢ v̂ + Σ (θᵢ - θ̂ᵢ) Mᵢ (v - v̂) + ...

The first two terms are linear in z. Only the others need a box, and that shrinks with the square of
the box on z. A nonlinear plant's enclosure has a column for each parameter, which serves as Mᵢ v̂.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from zonojax.core.systems.enclosures import with_rounding
from zonojax.core.systems.instant import Inclusion, Instant
from zonojax.core.systems.model import Model
from zonojax.maths.numerics.linear_algebra import matmul, matvec
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.safe_gradients import absolute, divide
from zonojax.maths.sets.boxes import as_zonotope, boxed_unless
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


class _Effect(NamedTuple):
    """What the unknowns add to an equation: slopes (θ - θ̂) ± box."""

    slopes: Float[Array, "rows p"]
    box: Float[Array, " rows"]
    # The sums of the absolute values of its terms, which bound the rounding errors.
    size: Float[Array, " rows"]


def narrowed_to(model: Model, theta: Interval) -> Model:
    """The model at θ̂. Its parameters keep their radius, and its matrices leave that to `Lifted`."""
    tolerances = model.tolerances
    assert tolerances is not None
    shifts = {name: tolerances.shift(name, theta.center) for name in tolerances.slopes}
    radii = dict.fromkeys(shifts)
    if model.maps is None:
        return model.changed(shifts, radii)
    slopes = absolute(tolerances.slopes["parameters"])
    radii["parameters"] = matvec(slopes.T, theta.spread) + model.rest("parameters", tolerances)
    maps = dataclasses.replace(model.maps, held=jnp.sign(slopes.sum(axis=0)))
    return dataclasses.replace(model, maps=maps).changed(shifts, radii)


class Lifted:
    """The instant `at`, for a z that lies both in the set `joint` and within the `bounds`."""

    @full_precision
    def __init__(self, at: Instant, joint: Zonotope, bounds: Interval) -> None:
        n = at.model.sizes[0]
        self.model = at.model
        self.x = Interval(bounds.center[:n], bounds.spread[:n])
        self.theta = Interval(bounds.center[n:], bounds.spread[n:])
        self.at = dataclasses.replace(at, model=narrowed_to(at.model, self.theta))
        # A linear plant's equations read only the hull of the set that they are given.
        self.states = as_zonotope(self.x)
        if at.model.maps is not None:
            own = Zonotope(joint.center[:n], joint.generators[:n])
            self.states = boxed_unless(own.radius <= 2 * self.x.spread, own, self.x)

    def _rest(self, name: str) -> Float[Array, "..."]:
        assert self.model.tolerances is not None
        return self.model.rest(name, self.model.tolerances)

    def _effect(self, rows: int, operands: dict[str, Interval]) -> _Effect:
        """That of the matrices of these names, which multiply these vectors."""
        tolerances = self.model.tolerances
        assert tolerances is not None
        radius = self.theta.spread
        slopes = jnp.zeros((rows, len(radius)), radius.dtype)
        box = size = jnp.zeros(rows, radius.dtype)
        for name, operand in operands.items():
            if name in tolerances.slopes:
                terms = tolerances.slopes_at(name, self.theta.center)
                largest = absolute(operand.center) + operand.spread
                slopes += (terms * operand.center).sum(axis=2).T
                box += matvec((absolute(terms) * operand.spread).sum(axis=2).T, radius)
                box += matvec(self._rest(name) + tolerances.bend(name, radius), largest)
                # The slopes at θ̂ are up to twice the radius, and θ - θ̂ is up to 2.
                size += 4 * matvec(getattr(self.model, name).spread, largest)
        return _Effect(slopes, box, size)

    def _from_columns(self, inner: Inclusion) -> tuple[Inclusion, _Effect]:
        """Take the constant parameters' columns out of a nonlinear plant's equation."""
        maps, tolerances, first = self.at.model.maps, self.model.tolerances, inner.first_parameter
        assert maps is not None and tolerances is not None and first is not None
        places = slice(first, first + maps.parameters.shape[1])
        center, radius = with_rounding(maps.parameters)
        by_parameter = divide(inner.spread.generators[:, places], radius)
        slopes = matmul(by_parameter, tolerances.slopes["parameters"].T)
        free = by_parameter * self._rest("parameters")
        spread = Zonotope(inner.spread.center, inner.spread.generators.at[:, places].set(free))
        whole = jnp.abs(center) + 2 * self.model.maps.parameters[1]  # type: ignore[union-attr]
        effect = _Effect(
            slopes, jnp.zeros_like(spread.center), matvec(jnp.abs(by_parameter), whole)
        )
        return dataclasses.replace(inner, spread=spread), effect

    def _joined(self, inner: Inclusion, effect: _Effect) -> Inclusion:
        center = inner.spread.center - matvec(effect.slopes, self.theta.center)
        return Inclusion(
            jnp.hstack([inner.matrix, effect.slopes]),
            Zonotope(center, jnp.hstack([inner.spread.generators, jnp.diag(effect.box)])),
            jnp.hstack([inner.matrix_size, jnp.abs(effect.slopes)]),
            inner.spread_size + effect.size + effect.box,
            inner.terms + 2 * len(self.theta.center),
            inner.pooling,
        )

    @full_precision
    def transition(self) -> Inclusion:
        """The step to the next z."""
        inner = self.at.transition(self.states)
        if self.model.maps is None:
            operands = {"A": self.x, "B": self.at.drive()}
            effect = self._effect(len(self.x.center), operands)
        else:
            inner, effect = self._from_columns(inner)
        moved = self._joined(inner, effect)
        count, size = len(self.theta.center), moved.matrix.shape[1]
        stays = jnp.eye(count, size, size - count, dtype=moved.matrix.dtype)
        generators = jnp.pad(moved.spread.generators, ((0, count), (0, 0)))
        return dataclasses.replace(
            moved,
            matrix=jnp.vstack([moved.matrix, stays]),
            spread=Zonotope(jnp.pad(moved.spread.center, (0, count)), generators),
            matrix_size=jnp.vstack([moved.matrix_size, stays]),
            spread_size=jnp.pad(moved.spread_size, (0, count)),
        )

    @full_precision
    def measurement(self) -> Inclusion:
        """The map from z to the output."""
        at = self.at
        inner = at.measurement(self.states)
        gain = at.model.sensor_gain
        if self.model.maps is not None:
            return self._joined(*self._from_columns(inner))
        operands = {"C": self.x, "D": Interval(at.input - at.resting_input)}
        slopes, box, size = self._effect(len(at.output), operands)
        box = gain.magnitude * box + gain.spread * matvec(absolute(slopes), self.theta.spread)
        rows = 1 if at.measured is None else at.measured
        effect = _Effect((rows * gain.center)[:, None] * slopes, rows * box, gain.magnitude * size)
        return self._joined(inner, effect)
