"""Plants, as users describe them."""

import dataclasses
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from zonojax.core.systems.arguments import (
    agreed_time,
    as_interval,
    as_zonotope,
    holds,
    in_float64,
    shaped,
)
from zonojax.core.systems.equations import Equations
from zonojax.core.systems.sampling import Discretisation
from zonojax.core.systems.signals import checked_signals
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.pytrees import Description, is_traced, namespace
from zonojax.maths.sets.input_sets import Ball, Polytope
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit, whole_number


@dataclass(frozen=True, eq=False)
class Signal(Description):
    """An unknown signal f within `bounds`, which adds E f to the next state and F f to the output.

    Leave out the matrix of an equation that it does not enter.

    Examples:
        >>> bias = zj.Signal(zj.Zonotope.box([0.5], center=[2]), F=[[1]])  # Adds 1.5 to 2.5 to y.
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> zj.Model.of(plant, zj.Mode("biased", fault=bias)).sizes
        (1, 1, 1)
    """

    bounds: Zonotope
    E: ArrayLike | None = None
    F: ArrayLike | None = None

    def effect(self, states: int, outputs: int) -> Zonotope:
        """The set of what it adds to the stacked next state and output."""
        bounds = as_zonotope(self.bounds, "bounds", None)
        size = len(bounds.center)
        if self.E is None and self.F is None:
            raise InputError("give E, F or both, to say where the signal enters.")
        blocks = [
            np.zeros((rows, size)) if matrix is None else shaped(matrix, name, rows, size)
            for matrix, name, rows in ((self.E, "E", states), (self.F, "F", outputs))
        ]
        return namespace(blocks).vstack(blocks) @ bounds


class Scheduling(eqx.Module):
    """Parameters θ in [lower, upper], measured to ± `error`, on which a plant's matrices depend.

    The state matrix is A + Σ θ[i] `A`[i], and likewise for `B`, `C` and `D`. A study draws θ anew
    at each step, or cycles through the rows of `values`, which makes a time-varying plant.

    Examples:
        >>> varying = zj.Scheduling(lower=[0], upper=[1], A=[[[0.3]]])  # A is 0.5 + 0.3 θ.
        >>> plant = zj.Plant(0.5, 1, 1, disturbance=1, noise=1, initial_set=1, scheduling=varying)
        >>> round(float(zj.Model.of(plant).at(np.array([1.0])).A.center[0, 0]), 3)
        0.8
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
        lower: ArrayLike,
        upper: ArrayLike,
        error: ArrayLike | None = None,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        values: ArrayLike | None = None,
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
        if is_traced(self.lower, self.upper, self.error, self.values):
            return
        if np.any(self.lower > self.upper) or np.any(self.error < 0):
            raise InputError("give lower <= upper, and an error of 0 or more.")
        taken = self.lower if self.values is None else self.values
        if np.any((taken < self.lower) | (taken > self.upper)):
            raise InputError("values leave [lower, upper]. Widen the bounds.")


@dataclass(frozen=True, eq=False)
class Parameter(Description):
    """A physical number within `bounds`, which may stand in several entries of a linear plant.

    `A`, `B`, `C` and `D` are the derivatives of the plant's matrices by it. The plant's own
    matrices are those at the centre of its bounds.

    Examples:
        >>> leak = zj.Parameter(zj.Interval(0.1, 0.02), A=[[-1, 0], [1, 0]])  # 0.08 to 0.12.
        >>> bounds = {"disturbance": 0.01, "noise": 0.01, "initial_set": 1}
        >>> A = [[0.9, 0], [0.1, 0.8]]
        >>> plant = zj.Plant(A, [1, 0], [0, 1], parameters={"leak": leak}, steady=True, **bounds)
        >>> zj.Model.of(plant).A.radius.tolist()
        [[0.02, 0.0], [0.02, 0.0]]
    """

    bounds: Any
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None

    @property
    def slopes(self) -> dict[str, Float[Array, "_ _"]]:
        """The derivatives that it has."""
        return {name: getattr(self, name) for name in "ABCD" if getattr(self, name) is not None}

    def checked(self, states: int, inputs: int, outputs: int) -> "Parameter":
        """The same with arrays of the right shapes."""
        if not self.slopes:
            raise InputError("give A, B, C or D, to say where it stands.")
        rows = {"A": states, "B": states, "C": outputs, "D": outputs}
        slopes = {
            name: shaped(slope, name, rows[name], states if name in "AC" else inputs)
            for name, slope in self.slopes.items()
        }
        return Parameter(as_interval(self.bounds, "bounds", 1), **slopes)


@dataclass(frozen=True, eq=False)
class Means(Description):
    """Bounds on the moving averages of a predictor's error. `fit` and `calibrate` estimate them.

    Errors average out, so these bounds show a small lasting fault that a bound on each step hides.
    The error e is that of the plant's predictor with the gain K, given every measurement:

        x⁺ = A x + B u + K e,    y = C x + D u + e

    A mode's gains and fault signal act on these equations as on the plant's.

    Attributes:
        lengths: numbers of consecutive steps, ascending from 1.
        radius: for each length and output, a bound on the size of e's mean over so many steps.
        gain: K.

    Examples:
        >>> means = zj.Means(lengths=(1, 16), radius=[[0.3], [0.1]], gain=[[0.5]])
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1, means=means)
        >>> plant.means.lengths
        (1, 16)
    """

    lengths: Any
    radius: Any
    gain: Any
    _static = ("lengths",)

    def checked(self, states: int, outputs: int) -> "Means":
        """The same with arrays of the right shapes."""
        lengths = [whole_number(n, "a length", 1) for n in shaped(self.lengths, "lengths", None)]
        if lengths[:1] != [1] or lengths != sorted(set(lengths)):
            raise InputError("lengths must ascend from 1, as in [1, 4, 16].")
        check_limit("steps in a mean", lengths[-1])
        radius = shaped(self.radius, "radius", len(lengths), outputs)
        if not is_traced(radius) and np.any(radius < 0):
            raise InputError("radius has a negative entry. Give 0 or more.")
        return Means(tuple(lengths), radius, shaped(self.gain, "gain", states, outputs))


@dataclass(frozen=True, eq=False)
class Plant(Description):
    """A discrete-time linear plant with bounded noise.

        x⁺ = A x + B u + E w,    y = C x + D u + F v

    It is a pytree, as a `Mode` is. What is traced is checked only for its shape.

    Attributes:
        A, B, C, D: matrices, or an `Interval` for entries that may vary within bounds.
            B is None for a plant with no input.
        E, F: where the disturbance and the noise enter; the identity by default.
        disturbance, noise, initial_set: zonotopes that hold w, v and x(0). One number is the
            radius of every entry.
        initial_state: the x(0) of simulations; by default each trial draws one.
        inputs: the admissible inputs, a `Zonotope`, `Polytope` or `Ball`.
        operating_input, operating_output: the point about which the matrices were linearised.
            Inputs and outputs are then absolute, and gains act on the absolute values.
        operating_state: the state at that point, for modes that act on absolute values. The
            plant's states count from it, with or without this.
        steady: whether its intervals and parameters are tolerances: unknown, but constant.
        parameters: a `Parameter` for each name.
        shared_noise: a `Signal` that enters both equations.
        scheduling: the `Scheduling` of a parameter-varying or time-varying plant.
        means: further bounds, on the error's `Means`. Only logs and the `Monitor` use them.
        sample_time: the time between samples, if it is known. The matrices are in discrete time
            all the same. A controller's sample time must agree with it.
        input_delay, output_delay: whole steps. Like the next three, one number for each channel,
            or one for all.
        resolution: the step to which each reading is rounded; 0 for none.
        read_every: each output is read at the multiples of this step.
        lost: the chance that a simulated reading is lost. The guarantee holds for any losses.
        earlier_inputs: with an input delay, a zonotope that holds the inputs before step 0. One
            number is a radius about the operating input.
        equations: set by `nonlinear_plant`. The matrices are then only a linearisation.
        sampling: set by `discretise`, so that the plant's modes can be sampled as it was.

    Examples:
        >>> A, B, C = [[0.9, 0.1], [0, 0.8]], [[0], [1]], [[1, 0]]
        >>> plant = zj.Plant(A, B, C, disturbance=0.02, noise=0.05, initial_set=0.1)
        >>> plant.sizes  # States, inputs and outputs.
        (2, 1, 1)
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
    operating_state: Any = None
    shared_noise: Signal | None = None
    scheduling: Scheduling | None = None
    means: Means | None = None
    sample_time: float | None = None
    steady: bool = False
    parameters: dict[str, Parameter] = dataclasses.field(default_factory=dict)
    equations: Equations | None = dataclasses.field(default=None, repr=False)
    sampling: Discretisation | None = dataclasses.field(default=None, repr=False)
    input_delay: Any = None
    output_delay: Any = None
    earlier_inputs: Any = None
    resolution: Any = None
    read_every: Any = None
    lost: Any = None
    _static = ("sample_time", "steady", "input_delay", "output_delay", "read_every")

    def __post_init__(self) -> None:
        n = len(as_interval(self.A, "A", None, None).center)
        A = as_interval(self.A, "A", n, n)
        no_input = self.B is None or np.shape(getattr(self.B, "center", ())) == (n, 0)
        B = Interval(np.zeros((n, 0))) if no_input else as_interval(self.B, "B", n, None)
        C = as_interval(self.C, "C", None, n)
        inputs, outputs = B.center.shape[1], len(C.center)
        for what, count in (("states", n), ("inputs", inputs), ("outputs", outputs)):
            check_limit(what, count)
        parameters = self._checked_parameters(n, inputs, outputs)
        D = self.D
        if D is None and any(
            own and own.D is not None for own in (self.scheduling, *parameters.values())
        ):
            D = np.zeros((outputs, inputs))
        E = np.eye(n) if self.E is None else shaped(self.E, "E", n, None)
        F = np.eye(outputs) if self.F is None else shaped(self.F, "F", outputs, None)
        sampling = self.sampling if self.sampling and self.sampling.gives(A, B, E) else None
        checked: dict[str, object] = {"A": A, "B": B, "C": C, "E": E, "F": F, "sampling": sampling}
        checked["parameters"] = parameters
        if self.sampling is not None and sampling is None and parameters:
            raise InputError(
                "the parameters are in continuous time, but the sampled matrices were changed. "
                "Change the continuous plant, and sample it again."
            )
        sampled_at = getattr(sampling or self.equations, "sample_time", None)
        complaint = "sample_time is {}, but the plant was sampled every {}. Sample it again."
        checked["sample_time"] = agreed_time(self.sample_time, sampled_at, complaint)
        checked |= _disturbance(self.disturbance, E, sampling)
        checked["noise"] = as_zonotope(self.noise, "noise", F.shape[1], "one for each column of F")
        checked["initial_set"] = as_zonotope(
            self.initial_set, "initial_set", n, "one for each state"
        )
        checked["inputs"] = in_float64(self.inputs)
        if D is not None:
            checked["D"] = as_interval(D, "D", outputs, inputs)
        for name in ("initial_state", "operating_state"):
            if getattr(self, name) is not None:
                checked[name] = shaped(getattr(self, name), name, n)
        for name, size in (("operating_input", inputs), ("operating_output", outputs)):
            point = getattr(self, name)
            checked[name] = np.zeros(size) if point is None else shaped(point, name, size)
        if self.means is not None:
            with inside("means"):
                if self.scheduling is not None or self.equations is not None:
                    raise InputError("need a linear plant without scheduling. Remove them.")
                checked["means"] = self.means.checked(n, outputs)
        if not isinstance(self.inputs, Zonotope | Polytope | Ball | None):
            checked["inputs"] = as_zonotope(self.inputs, "inputs", inputs)
        vars(self).update(checked)
        vars(self).update(checked_signals(self))
        self._check_that_the_parts_fit()

    def _checked_parameters(self, *sizes: int) -> dict[str, Parameter]:
        if not isinstance(self.steady, bool | np.bool_):
            raise InputError(f"steady is {self.steady!r}. Give True or False.")
        given = self.parameters
        if not isinstance(given, Mapping) or not all(type(v) is Parameter for v in given.values()):
            raise InputError("parameters must be a dict with a Parameter for each name.")
        if given and self.equations is not None:
            raise InputError("a nonlinear plant's parameters are those of its equations.")
        checked = {}
        # JAX sorts a dict by its keys, and a trial's draws follow this order.
        for name in sorted(given):
            if re.fullmatch(r"[ABCD]_\d+_\d+|.*\..*", name):
                raise InputError(
                    f"parameters.{name}: such names are for entries and modes. Choose another."
                )
            with inside(f"parameters.{name}"):
                checked[name] = given[name].checked(*sizes)
        return checked

    def _check_that_the_parts_fit(self) -> None:
        """Traced numbers cannot be looked at, and are taken on trust."""
        states, inputs, outputs = self.sizes
        if self.inputs is not None and len(self.inputs.center) != inputs:
            raise InputError(
                f"inputs has {len(self.inputs.center)} entries. "
                f"Give {inputs}, one for each column of B."
            )
        has_values = not is_traced(self.inputs, self.operating_input)
        if self.inputs is not None and has_values and self.operating_input.any():
            beyond = np.abs(self.operating_input - self.inputs.center) - self.inputs.radius
            if (beyond > 1e-4 * np.abs(self.operating_input)).any():
                warnings.warn(
                    "operating_input lies outside inputs. With an operating point the inputs are "
                    "absolute values, so centre their set on it.",
                    stacklevel=4,
                )
        if self.initial_state is not None and not holds(self.initial_set, self.initial_state):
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

    def as_given(self, name: str) -> Interval | None:
        """Its A, B, C or D, in continuous time if it was sampled."""
        if self.sampling is not None and name in "AB":
            return self.sampling.rates(name)
        return getattr(self, name)

    def parameter_bounds(self) -> dict[str, Interval]:
        """An interval for each of its named parameters, or of those of its equations."""
        if self.equations is None:
            return {name: own.bounds for name, own in self.parameters.items()}
        radii = self.equations.radii
        values = self.equations.parameters.items()
        return {name: Interval([value], radii.get(name)) for name, value in values}

    def with_parameters(
        self, name: str, matrix: Interval, bounds: Mapping[str, Interval]
    ) -> Interval:
        """An A, B, C or D, with what the named parameters add to it within these bounds."""
        for key, parameter in self.parameters.items():
            if (slope := parameter.slopes.get(name)) is not None:
                offset = bounds[key].center[0] - parameter.bounds.center[0]
                radius = None if bounds[key].radius is None else bounds[key].spread[0] * abs(slope)
                matrix = matrix.plus(Interval(offset * slope, radius))
        return matrix

    def with_varying(self, names: Iterable[str], *companions: object) -> "Plant":
        """The plant with only these of its equations' parameters left open, which runs faster.

        The equations learn whether it or its `companions`, such as its modes, have traced numbers.
        """
        if self.equations is None:
            return self
        equations = self.equations.with_varying(names, is_traced(self, companions))
        return dataclasses.replace(self, equations=equations)


def _disturbance(bounds: object, E: np.ndarray, sampling: Discretisation | None) -> dict[str, Any]:
    """A sampled plant also takes the bounds of its continuous disturbance."""
    if sampling is None or len(getattr(bounds, "center", ())) == E.shape[1]:
        own = as_zonotope(bounds, "disturbance", E.shape[1], "one for each column of E")
        return {"disturbance": own}
    own = as_zonotope(bounds, "disturbance", sampling.E.shape[1], "one for each column of E")
    sampled = sampling.disturbance(own)
    return {"disturbance": sampled, "sampling": sampling.having_given(sampled)}
