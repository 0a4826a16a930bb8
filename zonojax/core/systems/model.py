"""A plant in one mode, as the arrays that observers and simulations work on."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.core.systems.covers import covering_dynamics
from zonojax.core.systems.delays import with_signals
from zonojax.core.systems.dynamics import Dynamics, dynamics_of
from zonojax.core.systems.equations import Maps
from zonojax.core.systems.mode import Intervals, Mode, with_feedthrough_for
from zonojax.core.systems.operating_point import with_output_shift
from zonojax.core.systems.parameters import Tolerance, as_terms, tolerances_of
from zonojax.core.systems.plant import Plant, Scheduling
from zonojax.core.systems.signals import Channels
from zonojax.core.systems.tolerances import Terms, Tolerances, with_equal_shapes
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import namespace, stack
from zonojax.maths.numerics.records import Record
from zonojax.maths.numerics.safe_gradients import larger
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

INTERVALS = ("actuator_gain", "sensor_gain", "A", "B", "C", "D")
# Bounds on the absolute values of a vector's entries, or a row of them for each of several cases.
Sizes = Float[Array, "*cases _"] | Float[np.ndarray, "*cases _"]


class Model(Record):
    """A plant in one mode, as a pytree. `Model.of(plant, mode)` makes one.

        x⁺ = A x + B diag(actuator_gain) u + disturbance + shared[:n]
        y = diag(sensor_gain) (C x + D u + bias) + noise + shared[n:]

    The three zonotopes already include the matrices through which they enter. The
    disturbance and the bias also take off what the centres of B and D make of `operating_input`.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> zj.Model.of(plant, zj.Mode("weak", actuator_gain=[0.5])).actuator_gain.center.tolist()
        [0.5]
    """

    A: Interval
    B: Interval
    C: Interval
    D: Interval | None
    bias: Float[Array, " outputs"]
    actuator_gain: Interval
    sensor_gain: Interval
    disturbance: Zonotope
    noise: Zonotope
    shared: Zonotope
    scheduling: Scheduling | None
    # u₀. The intervals on B and D multiply the input less this one.
    operating_input: Float[Array, " inputs"] | None = None
    # For a fault that starts within the step, a box of this times |u| is added to the next state.
    input_spread: Float[Array, "n inputs"] | None = None
    # For steps of uneven length: the next state's change with it, by x, g u - u₀ and 1.
    slope: Interval | None = None
    # For a nonlinear plant: what takes the place of A x + B u and of C x + D u.
    maps: Maps | None = None
    # 1 if the actuators' gains and the fault keep one value, and else 0; None if no mode's do.
    steady: Float[Array, ""] | None = None
    # The first so many generators of `shared` are the plant's noise, and the others the fault.
    shared_noises: int = eqx.field(default=0, static=True)
    # The part of its intervals that is due to unknown constants.
    tolerances: Tolerances | None = None
    # Only for simulations: the part that is due to named parameters that change at each step; and
    # if the state's equation gives dx/dt, the sample time.
    redrawn: Tolerances | None = None
    span: Float[Array, ""] | None = None
    # Also for those: by the name of some draws, what each adds to the next state and to the bias.
    drawn_shifts: tuple[Terms, Terms] | None = eqx.field(default=None, kw_only=True)
    # The plant's delays, whose lines are the last states, and whether its sensors round or pause.
    channels: Channels | None = eqx.field(default=None, static=True, kw_only=True)

    @classmethod
    @full_precision
    def of(cls, plant: Plant, mode: Mode = Mode("healthy"), unevenness: float = 0) -> "Model":
        """The plant in this mode. A sampled plant's steps may be off by the share `unevenness`."""
        with inside(f"mode {mode.name!r}"):
            if mode.combines:
                raise InputError(
                    "it combines other modes. Make its model with Problem.of(plant, modes)."
                )
            own = with_output_shift(plant, mode.intervals(plant), mode)
            dynamics = dynamics_of(plant, mode, own, unevenness)
            bounds = mode.parameter_bounds(plant)
            model = assemble(plant, dynamics, own, bounds, tolerances_of(plant, mode))
            return with_signals(model, plant, own.get("output_shift"))

    @classmethod
    @full_precision
    def covering(cls, plant: Plant, first: Mode, second: Mode, unevenness: float = 0) -> "Model":
        """A model that holds both modes, and a change from the first to the second at any time.

        If the second has a profile, it holds every course between the two.
        """
        with inside(f"mode {second.name!r}"):
            plant = with_feedthrough_for(plant, (first, second))
            own, other = given = first.intervals(plant), second.intervals(plant)
            dynamics = covering_dynamics(plant, first, second, given, unevenness)
            for name in ("C", "D", "sensor_gain"):
                if getattr(first, name) is not getattr(second, name):
                    own[name] = own[name].hull(other[name])
            own = with_output_shift(plant, own, *dict.fromkeys((first, second)))
            before, after = first.parameter_bounds(plant), second.parameter_bounds(plant)
            parameters = {name: before[name].hull(after[name]) for name in before}
            tolerances = tolerances_of(plant, first, None if first is second else second)
            model = assemble(plant, dynamics, own, parameters, tolerances)
            # An uneven step's cover keeps the old gain, and a delay line must hold the new one too.
            entering = own["actuator_gain"].hull(other["actuator_gain"]) if unevenness else None
            return with_signals(model, plant, own.get("output_shift"), entering)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        states, inputs = self.B.center.shape[-2:]
        return states, inputs, self.C.center.shape[-2]

    @property
    def lag(self) -> int:
        """The most steps that the plant's delays put between an input and its reading."""
        return 0 if self.channels is None else self.channels.lag

    @property
    def has_gaps(self) -> bool:
        """Whether the plant's sensors are slow, or lose samples."""
        return self.channels is not None and self.channels.has_gaps

    def require_every_sample(self, what: str) -> None:
        """Refuse slow sensors and lost samples, for something that counts on every output."""
        if self.has_gaps:
            raise InputError(
                f"{what} needs every output at every step. Remove read_every and lost."
            )

    def require_linear(self, what: str) -> None:
        """Refuse a nonlinear plant, for something that works on its matrices."""
        if self.maps is not None:
            raise InputError(f"{what} needs a linear plant, and this one has equations.")

    def at(
        self, parameters: Float[Array, " p"] | None, exact: bool = False, unread: Array | int = 0
    ) -> "Model":
        """The model at measured scheduling parameters, widened by their error unless `exact`.

        With `unread` 1 it holds for the whole range around them.
        """
        scheduling = self.scheduling
        if scheduling is None or parameters is None:
            return self
        error = scheduling.error + unread * (scheduling.upper - scheduling.lower) / 2
        shifts = {}
        radii = {}
        for name in "ABCD":
            terms, base = getattr(scheduling, name), getattr(self, name)
            if terms is None:
                continue
            shift = (parameters[:, None, None] * terms).sum(axis=0)
            # The sum above may cancel, so its rounding error is not relative to its result.
            size = abs(base.center) + (abs(parameters)[:, None, None] * abs(terms)).sum(axis=0)
            rounding = (len(terms) + 2) * np.finfo(shift.dtype).eps * size
            radius = base.spread + (error[:, None, None] * abs(terms)).sum(axis=0) + rounding
            shifts[name] = shift
            radii[name] = base.radius if exact else radius
        return dataclasses.replace(self, scheduling=None).changed(shifts, radii)

    def changed(self, shifts: Terms, radii: Mapping[str, Array | None]) -> "Model":
        """The model with these added to its matrices' or parameters' centres, and new radii."""
        changes: dict[str, Any] = {}
        for name, shift in shifts.items():
            if name == "parameters" and self.maps is not None:
                bounds = jnp.stack([self.maps.parameters[0] + shift, jnp.asarray(radii[name])])
                changes["maps"] = dataclasses.replace(self.maps, parameters=bounds)
                continue
            changes[name] = Interval(getattr(self, name).center + shift, radii[name])
            if self.operating_input is not None and name in "BD":
                offset = (shift * self.operating_input).sum(axis=1)
                part = "disturbance" if name == "B" else "bias"
                changes[part] = getattr(self, part) + -offset
        return dataclasses.replace(self, **changes)

    def rest(self, name: str, unknowns: Tolerances) -> Float[Array, "..."]:
        """What these unknowns leave of the radius of a matrix, or of the equations' parameters."""
        is_named = name == "parameters" and self.maps is not None
        radius = self.maps.parameters[1] if is_named else getattr(self, name).spread  # type: ignore[union-attr]
        return larger(radius - unknowns.spread(name), 0)

    def fixed(self, unknowns: Tolerances, at: Float[Array, " p"]) -> "Model":
        """The model with these values of the unknowns."""
        shifts = {name: unknowns.shift(name, at) for name in unknowns.slopes}
        return self.changed(shifts, {name: self.rest(name, unknowns) for name in shifts})

    def over_all_parameters(self) -> "Model":
        """A parameter-varying model as one with intervals, which holds all along its range."""
        if self.scheduling is None:
            return self
        return self.at((self.scheduling.lower + self.scheduling.upper) / 2, unread=1)

    # What the intervals add to a step. With ḡ and s̄ the centres of the gains, and Δ a radius,
    #
    #     g u ∈ ḡ u ± leeway,                  leeway = Δg |u|
    #     x⁺ ∈ (x⁺ at the centres of A and B) ± (ΔA |x| + ΔB |g u - u₀| + input_spread |u|)
    #     y ∈ (y at all centres) ± ((|s̄| + Δs) (ΔC |x| + ΔD |u - u₀|) + Δs |sensed|)
    #
    # where sensed = C x + D u + bias, at the centres. Each box is linear in the sizes, of which one
    # that is left out counts as 0. A box with no term is the number 0, which adds no generators.

    def leeway(self, u: Sizes, input_radius: Sizes | None = None) -> Sizes:
        """How far g u may be from ḡ u, also if the input may be off by `input_radius`."""
        gain = self.actuator_gain
        leeway = gain.spread * u
        return leeway if input_radius is None else leeway + gain.magnitude * input_radius

    def largest_drive(self, u: np.ndarray, input_radius: Sizes | None = None) -> Sizes:
        """A bound on |g u - u₀|, for the input u itself, on the host."""
        u0 = 0 if self.operating_input is None else self.operating_input
        return abs(self.actuator_gain.center * u - u0) + self.leeway(np.abs(u), input_radius)

    def state_box(
        self, x: Sizes | None, drive: Sizes | None = None, u: Sizes | None = None
    ) -> Sizes | int:
        """The box on the next state, from bounds on |x|, |g u - u₀| and |u|."""
        return _sum(_products((self.A.radius, x), (self.B.radius, drive), (self.input_spread, u)))

    def output_box(
        self, x: Sizes | None, deviation: Sizes | None = None, sensed: Sizes | None = None
    ) -> Sizes | int:
        """The box on the output, from bounds on |x|, |u - u₀| and |sensed|."""
        gain = self.sensor_gain
        unscaled = _products((self.C.radius, x), (getattr(self.D, "radius", None), deviation))
        by_gain = [] if gain.radius is None or sensed is None else [gain.radius * sensed]
        return _sum([gain.magnitude * term for term in unscaled] + by_gain)


def _sum(terms: Sequence[Sizes]) -> Sizes | int:
    return sum(terms[1:], terms[0]) if terms else 0


def _products(*pairs: tuple[Array | None, Sizes | None]) -> list[Sizes]:
    return [(radius @ size.T).T for radius, size in pairs if not (radius is None or size is None)]


def _sampled(dynamics: Dynamics, terms: Tolerances | None) -> tuple[Dynamics, Tolerances | None]:
    """The step and the tolerances, with any terms on a continuous A and B sampled."""
    if terms is None or dynamics.sampling is None or terms.slopes.keys().isdisjoint("AB"):
        return dynamics, terms
    intervals, sampled = dynamics.sampling.expanded(terms.slopes)
    dynamics = dynamics._replace(A=intervals["A"], B=intervals["B"])
    return dynamics, Tolerances(terms.slopes | sampled.slopes, sampled.curvature)


def assemble(
    plant: Plant,
    dynamics: Dynamics,
    own: Intervals,
    parameters: Intervals,
    tolerances: Sequence[Tolerance],
) -> Model:
    """The model with this step, a mode's `own` intervals, and these bounds on named parameters."""
    dynamics, terms = _sampled(dynamics, as_terms(tolerances))
    own = own | {
        key: plant.with_parameters(key, own[key], parameters) for key in "CD" if key in own
    }
    n, inputs, outputs = plant.sizes
    equations = plant.equations
    # Equations take the absolute input.
    u0 = plant.operating_input if equations is None else np.zeros(inputs)
    disturbance = dynamics.disturbance
    if equations is None:
        disturbance += -(dynamics.B.center @ u0)
    shared = dynamics.fault
    if plant.shared_noise is not None:
        shared = plant.shared_noise.effect(n, outputs) + shared
    shared_noises = shared.generators.shape[1] - dynamics.fault.generators.shape[1]
    if equations is not None and (step := equations.sample_time) is not None:
        # Signals add to the rates. The output sees a fault at one instant and the state all along,
        # so it is two unknowns.
        of_state, of_output = np.split(np.eye(n + outputs), [n])
        shared = step * of_state.T @ (of_state @ shared) + of_output.T @ (of_output @ shared)
        disturbance = step * np.eye(n) @ disturbance
    D = own.get("D")
    bias = plant.operating_output - (0 if D is None or equations else D.center @ u0)
    if (shift := own.get("output_shift")) is not None:
        bias = bias + shift.center
        if shift.radius is not None:
            box = Zonotope.box(own["sensor_gain"].magnitude * shift.radius)
            shared = shared + np.eye(n + outputs)[:, n:] @ box
    return Model(
        dynamics.A,
        dynamics.B,
        own["C"],
        D,
        bias,
        dynamics.gain,
        own["sensor_gain"],
        disturbance,
        plant.F @ plant.noise,
        shared,
        plant.scheduling,
        u0,  # type: ignore[arg-type]
        dynamics.input_spread,
        dynamics.slope,
        None if equations is None else equations.maps(parameters),
        shared_noises=shared_noises,
        tolerances=terms,
    )


def stack_models(models: Sequence[Model]) -> Model:
    """Stack models along a leading axis, padding with zeros what only some of them have."""
    uncertain = [
        name
        for name in INTERVALS
        if any(getattr(getattr(m, name), "radius", None) is not None for m in models)
    ]
    columns = {
        name: max(getattr(model, name).generators.shape[1] for model in models)
        for name in ("shared", "disturbance")
    }
    lags = any(model.input_spread is not None for model in models)

    def padded(model: Model) -> Model:
        changes: dict[str, Any] = {
            name: Interval(getattr(model, name).center, getattr(model, name).spread)
            for name in uncertain
            if getattr(model, name).radius is None
        }
        for name, count in columns.items():
            if getattr(model, name).generators.shape[1] < count:
                changes[name] = with_columns(getattr(model, name), count)
        if lags and model.input_spread is None:
            changes["input_spread"] = np.zeros(model.B.center.shape)
        return dataclasses.replace(model, **changes) if changes else model

    for name in ("tolerances", "redrawn"):
        if any(getattr(model, name) is not None for model in models):
            equal = with_equal_shapes([getattr(model, name) for model in models])
            models = [dataclasses.replace(m, **{name: own}) for m, own in zip(models, equal)]  # type: ignore[arg-type]
    return stack([padded(model) for model in models])


def with_columns(zonotope: Zonotope, count: int) -> Zonotope:
    """The same set, padded with zero generators to `count`: compiled code needs fixed shapes."""
    extra = count - zonotope.generators.shape[1]
    if extra == 0:
        return zonotope
    return Zonotope(
        zonotope.center, namespace(zonotope).pad(zonotope.generators, ((0, 0), (0, extra)))
    )
