"""Plants and fault modes, as users describe them."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from zonojax.errors import InputError, inside
from zonojax.kernels.arithmetic import as_real
from zonojax.limits import check_limit
from zonojax.sets.input_sets import Ball, Polytope
from zonojax.sets.interval import Interval
from zonojax.sets.zonotope import Zonotope


def shaped(values: Any, name: str, *shape: int | None) -> Any:
    """`values` as an array of this shape, in which None is any size.

    A number stands for a 1×1 matrix, and a list for the only row or column that fits.
    """
    array = as_real(values, name)
    given = array.shape
    if array.ndim == 0:
        array = array.reshape((1,) * len(shape))
    elif array.ndim == 1 and len(shape) == 2:
        is_row = shape[0] == 1 or (shape[0] is None and shape[1] == len(array))
        array = array[None] if is_row else array[:, None]
    elif array.ndim == 2 and len(shape) == 1 and 1 in given:
        array = array.ravel()
    fits = array.ndim == len(shape) and all(s in (None, n) for s, n in zip(shape, array.shape))
    if not fits or array.size == 0:
        units = ("matrices", "rows", "columns")[-len(shape) :] if len(shape) > 1 else ("numbers",)
        wanted = " and ".join(f"{n} {unit}" for n, unit in zip(shape, units) if n is not None)
        found = "×".join(map(str, given)) or "1"
        raise InputError(
            f"{name} has size {found}. Give {wanted or 'a matrix, as a list of rows'}."
        )
    return array


def _interval(values: Any, name: str, *shape: int | None) -> Interval:
    if not isinstance(values, Interval):
        return Interval(shaped(values, name, *shape))
    center = shaped(values.center, name, *shape)
    return Interval(center, None if values.radius is None else values.radius.reshape(center.shape))


def _sized(bounds: Any, name: str, size: int | None, reason: str = "") -> Zonotope:
    if not isinstance(bounds, Zonotope):
        raise InputError(f"{name} must be a Zonotope, such as Zonotope.box([0.1, 0.1]).")
    if size not in (None, len(bounds.center)):
        raise InputError(f"{name} has {len(bounds.center)} entries. Give {size}, {reason}.")
    check_limit("generators", bounds.generators.shape[1], f"Reduce {name}.")
    return bounds


@dataclass(frozen=True, eq=False)
class Signal:
    """An unknown signal f within `bounds`, which adds E f to the next state and F f to the output.

    Leave out the matrix of an equation that it does not enter.
    """

    bounds: Zonotope
    E: Any = None
    F: Any = None

    def effect(self, states: int, outputs: int) -> Zonotope:
        """The set of what it adds to the stacked next state and output."""
        size = len(_sized(self.bounds, "bounds", None).center)
        if self.E is None and self.F is None:
            raise InputError("give E, F or both, to say where the signal enters.")
        blocks = [
            np.zeros((rows, size)) if matrix is None else shaped(matrix, name, rows, size)
            for matrix, name, rows in ((self.E, "E", states), (self.F, "F", outputs))
        ]
        return np.vstack(blocks) @ self.bounds


class Scheduling(eqx.Module):
    """Parameters θ in [lower, upper], measured to ± `error`, on which a plant's matrices depend.

    The state matrix is A + Σ θ[i] `A`[i], and likewise for `B`, `C` and `D`. A study draws θ anew
    at each step, or cycles through the rows of `values`, which makes a time-varying plant.
    """

    lower: Float[Array, " p"]
    upper: Float[Array, " p"]
    error: Float[Array, " p"]
    A: Float[Array, "p n n"] | None
    B: Float[Array, "p n inputs"] | None
    C: Float[Array, "p outputs n"] | None
    D: Float[Array, "p outputs inputs"] | None
    values: Float[Array, "steps p"] | None

    def __init__(
        self,
        lower: Any,
        upper: Any,
        error: Any = None,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        values: Any = None,
    ) -> None:
        self.lower = shaped(lower, "lower", None)
        count = len(self.lower)
        self.upper = shaped(upper, "upper", count)
        self.error = 0 * self.lower if error is None else shaped(error, "error", count)
        self.A, self.B, self.C, self.D = (
            None if terms is None else shaped(terms, name, count, None, None)
            for name, terms in zip("ABCD", (A, B, C, D))
        )
        self.values = None if values is None else shaped(values, "values", None, count)
        if np.any(self.lower > self.upper) or np.any(self.error < 0):
            raise InputError("give lower <= upper, and an error of 0 or more.")
        if self.values is not None and np.any(
            (self.values < self.lower) | (self.values > self.upper)
        ):
            raise InputError("values leave [lower, upper]. Widen the bounds.")


@dataclass(frozen=True, eq=False)
class Plant:
    """A discrete-time linear plant with bounded noise.

        x⁺ = A x + B u + E w,    y = C x + D u + F v

    Attributes:
        A, B, C, D: matrices, or an `Interval` for entries that may vary within bounds.
        E, F: where the disturbance and the noise enter; the identity by default.
        disturbance, noise, initial_set: zonotopes that hold w, v and x(0).
        initial_state: the x(0) of simulations; by default each trial draws one.
        inputs: the admissible inputs, a `Zonotope`, `Polytope` or `Ball`.
        operating_input, operating_output: the point about which the matrices were linearised.
            Inputs and outputs are then absolute, and gains act on the absolute values.
        shared_noise: a `Signal` that enters both equations.
        scheduling: the `Scheduling` of a parameter-varying or time-varying plant.
    """

    A: Any
    B: Any
    C: Any
    D: Any = None
    _: KW_ONLY
    disturbance: Zonotope
    noise: Zonotope
    initial_set: Zonotope
    E: Any = None
    F: Any = None
    initial_state: Any = None
    inputs: Zonotope | Polytope | Ball | None = None
    operating_input: Any = None
    operating_output: Any = None
    shared_noise: Signal | None = None
    scheduling: Scheduling | None = None

    def __post_init__(self) -> None:
        n = len(_interval(self.A, "A", None, None).center)
        A = _interval(self.A, "A", n, n)
        B = _interval(self.B, "B", n, None)
        C = _interval(self.C, "C", None, n)
        inputs, outputs = B.center.shape[1], len(C.center)
        for what, count in (("states", n), ("inputs", inputs), ("outputs", outputs)):
            check_limit(what, count)
        D = self.D
        if D is None and self.scheduling is not None and self.scheduling.D is not None:
            D = np.zeros((outputs, inputs))
        E = np.eye(n) if self.E is None else shaped(self.E, "E", n, None)
        F = np.eye(outputs) if self.F is None else shaped(self.F, "F", outputs, None)
        _sized(self.disturbance, "disturbance", E.shape[1], "one for each column of E")
        _sized(self.noise, "noise", F.shape[1], "one for each column of F")
        _sized(self.initial_set, "initial_set", n, "one for each state")
        checked = {"A": A, "B": B, "C": C, "E": E, "F": F}
        if D is not None:
            checked["D"] = _interval(D, "D", outputs, inputs)
        if self.initial_state is not None:
            checked["initial_state"] = shaped(self.initial_state, "initial_state", n)
        for name, size in (("operating_input", inputs), ("operating_output", outputs)):
            point = getattr(self, name)
            checked[name] = np.zeros(size) if point is None else shaped(point, name, size)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_the_rest()

    def _check_the_rest(self) -> None:
        states, inputs, outputs = self.sizes
        if self.inputs is not None and len(self.inputs.center) != inputs:
            raise InputError(
                f"inputs has {len(self.inputs.center)} entries. "
                f"Give {inputs}, one for each column of B."
            )
        if self.initial_state is not None and not _holds(self.initial_set, self.initial_state):
            raise InputError("initial_state lies outside initial_set. Move it, or widen the set.")
        if self.shared_noise is not None:
            with inside("shared_noise"):
                self.shared_noise.effect(states, outputs)
        for name in "ABCD":
            terms = getattr(self.scheduling, name, None)
            if terms is not None:
                shaped(terms, f"scheduling.{name}", None, *getattr(self, name).center.shape)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        states, inputs = self.B.center.shape
        return states, inputs, len(self.C.center)


def _holds(bounds: Zonotope, point: Float[Array, " n"]) -> bool:
    """`bounds.contains(point)`, without compiling a solver in the usual cases."""
    offset, generators = np.asarray(point - bounds.center), np.asarray(bounds.generators)
    coefficients = np.linalg.lstsq(generators, offset)[0]
    exact = np.allclose(generators @ coefficients, offset, rtol=1e-15, atol=0)
    return (exact and np.abs(coefficients).max(initial=0) <= 1) or bool(bounds.contains(point))


@dataclass(frozen=True, eq=False)
class Mode:
    """One way in which the plant may run. The first mode of a study is the healthy one.

        x⁺ = A x + B diag(g) u + E w,    y = diag(s) (C x + D u) + F v

    Attributes:
        name: what tables and figures call it.
        actuator_gain, sensor_gain: g and s, as numbers or an `Interval`; 1 by default.
        A, B, C: replacements for the plant's matrices, as numbers or an `Interval`.
        fault: a bounded `Signal` that is added to the plant.
        actual: values within the mode's bounds for simulations to use, by attribute name. What
            it leaves out is drawn anew at each step.
        watched: if false, the mode can be injected but has no observer.
    """

    name: str
    _: KW_ONLY
    actuator_gain: Any = None
    sensor_gain: Any = None
    A: Any = None
    B: Any = None
    C: Any = None
    fault: Signal | None = None
    actual: dict[str, Any] = dataclasses.field(default_factory=dict)
    watched: bool = True

    def intervals(self, plant: Plant) -> dict[str, Interval]:
        """The mode's gains and matrices, with the plant's where it has none of its own."""
        _, inputs, outputs = plant.sizes
        defaults = {"A": plant.A, "B": plant.B, "C": plant.C}
        defaults |= {
            "actuator_gain": Interval(np.ones(inputs)),
            "sensor_gain": Interval(np.ones(outputs)),
        }
        return {
            name: default
            if getattr(self, name) is None
            else _interval(getattr(self, name), name, *default.center.shape)
            for name, default in defaults.items()
        }

    def as_simulated(self, plant: Plant) -> "Mode":
        """The mode with its `actual` values in place of their bounds."""
        intervals = self.intervals(plant) if self.actual else {}
        changes: dict[str, Any] = {}
        for name, values in self.actual.items():
            if name == "fault" and self.fault is not None:
                value = shaped(values, "actual.fault", len(self.fault.bounds.center))
                within = _holds(self.fault.bounds, value)
                changes[name] = dataclasses.replace(self.fault, bounds=Zonotope(value, []))
            elif name in intervals:
                bounds = intervals[name]
                value = changes[name] = shaped(values, f"actual.{name}", *bounds.center.shape)
                within = bool(
                    np.all(abs(value - bounds.center) <= bounds.spread + 1e-15 * bounds.magnitude)
                )
            else:
                raise InputError(
                    f"actual.{name} is not a gain, matrix or fault of this mode. Remove it."
                )
            if not within:
                raise InputError(f"actual.{name} lies outside the mode's bounds. Widen them.")
        return dataclasses.replace(self, actual={}, **changes)
