"""A model's two equations at one instant, with all uncertainty gathered into zonotopes."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from zonojax.core.systems.delayed_equations import output_line, passage_from, state_line
from zonojax.core.systems.enclosures import corrected
from zonojax.core.systems.faces import Passage
from zonojax.core.systems.model import Model, Sizes
from zonojax.maths.numerics.linear_algebra import matvec
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.rounding import Rounding, epsilon, smallest
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.boxes import outer_radius
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

States = TypeVar("States", Zonotope, Factored)


class Inclusion(eqx.Module):
    """The next state, or the output, lies in `matrix @ x + spread`.

    The first generators of `spread` are the model's shared ones, in both of its equations.
    """

    matrix: Float[Array, "rows n"]
    spread: Zonotope
    # Sums of the absolute values of all terms, which bound the rounding errors.
    matrix_size: Float[Array, "rows n"]
    spread_size: Float[Array, " rows"]
    terms: int = eqx.field(static=True)
    pooling: Rounding = eqx.field(default=Rounding(), static=True)
    # For a nonlinear plant, where the generators of its parameters begin: one for each.
    first_parameter: int | None = eqx.field(default=None, static=True)

    def image(self, states: States) -> States:
        """The set that it maps `states` to."""
        return self.matrix @ states + self.spread

    @full_precision
    def rounding(self, reach: Float[Array, " n"]) -> Float[Array, " rows"]:
        """A bound on the rounding errors of plant and observer together, where |x| <= `reach`."""
        size = self.pooling.bound(matvec(self.matrix_size, reach) + self.spread_size)
        # An entry of a product of matrices that is flushed to zero drops a multiple of x.
        flushed = smallest(size) * (1 + self.pooling.bound(reach.sum()))
        return self.terms * (epsilon(size) * size + flushed)


def reach(states: Zonotope | Factored) -> Float[Array, " n"]:
    """The largest absolute value of each coordinate, or more: what its rounding errors grow with.

    A set in factors counts twice, as a further map of it is rounded in two products.
    """
    if isinstance(states, Zonotope):
        return absolute(states.center) + states.radius
    factors = states.factors
    return absolute(states.center) + factors.magnitude * (1 if factors.matrix is None else 2)


class StepUncertainty(NamedTuple):
    """What a log leaves open about one step."""

    # How far the input may be from the given one.
    input_radius: Float[Array, " inputs"]
    # The step lasts the sample time plus `delay`, give or take `delay_radius`.
    delay: Float[Array, ""]
    delay_radius: Float[Array, ""]
    # 1 if the scheduling parameters were not read, and else 0.
    unread: Float[Array, ""]


class Instant(eqx.Module):
    """What is known at one step: the model that holds then, the input and the output.

    Args:
        model: a `Model`, which may differ from step to step.
        input: the input applied from this step to the next.
        output: the measurement.
        measured: which outputs were measured; all by default. The others are ignored.
        doubt: for a log, what it leaves open about the step from here.
        rounding: how a bank's options have rounding errors bounded.
        passage: for equations in continuous time, the boxes that a bank carries through the step.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> now = zj.Instant(zj.Model.of(plant), input=np.ones(1), output=np.array([0.2]))
        >>> now.output.tolist()
        [0.2]
    """

    model: Model
    input: Float[Array, " inputs"]
    output: Float[Array, " outputs"]
    measured: Bool[Array, " outputs"] | None
    doubt: StepUncertainty | None
    rounding: Rounding = eqx.field(static=True)
    passage: Passage | None

    def __init__(
        self,
        model: Model,
        input: ArrayLike,
        output: ArrayLike,
        measured: Any = None,
        doubt: StepUncertainty | None = None,
        rounding: Rounding = Rounding(),
        passage: Passage | None = None,
    ) -> None:
        self.passage = passage
        self.rounding = rounding
        self.doubt = doubt
        self.model, self.input, output = model, jnp.asarray(input), jnp.asarray(output)
        self.output = output if measured is None else jnp.where(measured, output, 0)
        self.measured = measured

    @property
    def resting_input(self) -> Float[Array, " inputs"]:
        """u₀, from which B and D count the input."""
        return 0 * self.input if self.model.operating_input is None else self.model.operating_input

    def _leeway(self) -> Sizes | None:
        """How far g u may be from ḡ u, with either sign; None if it is exact."""
        model = self.model
        if self.doubt is not None:
            return model.leeway(absolute(self.input), self.doubt.input_radius)
        return None if model.actuator_gain.radius is None else model.leeway(self.input)

    def drive(self) -> Interval:
        """What the actuators deliver, counted from the operating point."""
        center = self.model.actuator_gain.center * self.input - self.resting_input
        leeway = self._leeway()
        return Interval(center, 0 * center if leeway is None else absolute(jnp.asarray(leeway)))

    @property
    def _delays(self) -> tuple[Array, Array] | None:
        return None if self.doubt is None else (self.doubt.delay, self.doubt.delay_radius)

    @property
    def _shared_in_state(self) -> Zonotope:
        shared, n = self.model.shared, self.model.sizes[0]
        return Zonotope(shared.center[:n], shared.generators[:n])

    @full_precision
    def passage_from(self, box: Interval) -> Passage:
        """For equations in continuous time, how a box that holds the state moves in this step."""
        drive, additive = self.drive(), self._shared_in_state + self.model.disturbance
        return passage_from(self.model, box, drive.center, drive.spread, additive, self._delays)

    def _inclusion(
        self,
        matrix: Array,
        center: Array,
        columns: list[Array],
        sizes: tuple,
        first_parameter: int | None = None,
    ) -> Inclusion:
        model = self.model
        sets = (model.disturbance, model.noise, model.shared)
        terms = sum(model.sizes) + sum(bounds.generators.shape[1] for bounds in sets) + 8
        spread = Zonotope(center, jnp.hstack(columns))
        return Inclusion(matrix, spread, sizes[0], sizes[1], terms, self.rounding, first_parameter)

    @full_precision
    def transition(self, states: Zonotope | Factored, fault_box: bool = False) -> Inclusion:
        """The step to the next state, for a state in `states`.

        Uncertain actuator gains span the exact segments along the columns of B or, with
        `fault_box`, the box around them that the published methods use.
        """
        model, u, states = self.model, self.input, Factored.of(states)
        A, B, gain, shared = model.A, model.B, model.actuator_gain, self._shared_in_state
        additive = shared + model.disturbance
        center = matvec(B.center, gain.center * u) + additive.center
        largest = absolute(u)
        if self.doubt is not None:
            largest += self.doubt.input_radius
        columns = [additive.generators]
        if (signed := self._leeway()) is not None:
            segments = B.center * signed
            columns.append(jnp.diag(absolute(segments).sum(axis=1)) if fault_box else segments)
        delivered = self.drive()
        drive, leeway = delivered.center, delivered.spread
        if model.maps is not None:
            return self._nonlinear_transition(states.written_out(), drive, leeway, additive)
        # The set's radius does not depend on the data, so its box stays apart from the centre's.
        if A.radius is not None:
            columns.append(jnp.diag(model.state_box(outer_radius(states))))
        box = model.state_box(absolute(states.center), absolute(drive) + leeway, largest)
        if model.slope is not None and self.doubt is not None:
            point = jnp.concatenate([states.center, drive, jnp.ones(1, drive.dtype)])
            radius = jnp.concatenate([outer_radius(states), leeway, jnp.zeros(1, drive.dtype)])
            velocity = model.slope.center @ point
            center += self.doubt.delay * velocity
            columns.append(self.doubt.delay_radius * velocity[:, None])
            rate = model.slope.magnitude @ radius + model.slope.spread @ absolute(point)
            box += (absolute(self.doubt.delay) + self.doubt.delay_radius) * rate
        if jnp.ndim(box):
            columns.append(jnp.diag(box))
        size = matvec(B.magnitude, gain.magnitude * largest + abs(self.resting_input))
        sizes = (A.magnitude, size + reach(shared) + reach(model.disturbance))
        return self._inclusion(jnp.asarray(A.center), center, columns, sizes)

    def _nonlinear_transition(
        self, states: Zonotope, drive: Array, leeway: Array, additive: Zonotope
    ) -> Inclusion:
        """The map is enclosed over the corrected set only: over the whole, sets tend to diverge."""
        over = corrected(states, self.measurement(states), self.output)
        maps = self.model.maps
        assert maps is not None
        line = state_line(
            self.model, states, over, drive, leeway, additive, self._delays, self.passage
        )
        first_parameter = additive.generators.shape[1] + len(drive)
        if maps.sample_time is not None:
            # The line has the signals. Zeros keep the places of those shared with the output.
            shared = self.model.shared.generators.shape[1]
            additive = 0 * Zonotope(additive.center, additive.generators[:, :shared])
            first_parameter += shared
        columns = [additive.generators, line.columns, jnp.diag(line.box)]
        size = line.size + reach(additive) + absolute(line.columns).sum(axis=1) + line.box
        sizes = jnp.abs(line.matrix), size
        center = line.center + additive.center
        return self._inclusion(line.matrix, center, columns, sizes, first_parameter)

    @full_precision
    def measurement(self, states: Zonotope | Factored) -> Inclusion:
        """The map to the output, for a state in `states`. Unmeasured outputs get zero rows."""
        model, u, states = self.model, self.input, Factored.of(states)
        C, D, gain, n = model.C, model.D, model.sensor_gain, model.sizes[0]
        shared = Zonotope(model.shared.center[n:], model.shared.generators[n:])
        additive = shared + model.noise
        direct = model.bias + (0 if D is None else D.center @ u)
        size = reach(shared) + reach(model.noise) + gain.magnitude * abs(model.bias)
        columns, line_box, first_parameter = [additive.generators], None, None
        if model.maps is not None:
            first_parameter = additive.generators.shape[1] + len(u)
            line = output_line(model, states, u)
            C, D, direct = Interval(line.matrix), None, line.center
            curved = absolute(line.columns).sum(axis=1)
            columns.append(gain.center[:, None] * line.columns)
            line_box = gain.magnitude * line.box + gain.spread * curved
            size += gain.magnitude * (line.size + curved + line.box)
        if C.radius is not None:
            columns.append(jnp.diag(model.output_box(outer_radius(states))))
        if D is not None:
            size += gain.magnitude * (D.magnitude @ (absolute(u) + abs(self.resting_input)))
        sensed = None
        if gain.radius is not None:
            image = C.center @ states
            sensed = absolute(image.center + direct) + outer_radius(image)
        if line_box is None:
            box = model.output_box(
                absolute(states.center), absolute(u - self.resting_input), sensed
            )
        else:
            box = line_box + model.output_box(None, None, sensed)
        if jnp.ndim(box):
            columns.append(jnp.diag(box))
        matrix, center = gain.center[:, None] * C.center, gain.center * direct + additive.center
        if (rows := self.measured) is not None:
            matrix, center = rows[:, None] * matrix, rows * center
            columns = [rows[:, None] * block for block in columns]
        sizes = (gain.magnitude[:, None] * C.magnitude, size)
        return self._inclusion(jnp.asarray(matrix), center, columns, sizes, first_parameter)
