"""Plants and fault modes, as users describe them."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from zonojax.core.systems.equations import Equations
from zonojax.core.systems.sampling import Discretisation
from zonojax.errors import InputError, inside, unknown
from zonojax.maths.numerics.pytrees import Description, T, is_traced, namespace, require_values
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.input_sets import Ball, Polytope
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit, whole_number

Intervals = dict[str, Interval]


def in_float64(tree: T) -> T:
    """JAX and float32 arrays as NumPy's float64, so that they mix. Traced arrays stay."""

    def converted(leaf: object) -> object:
        concrete = eqx.is_inexact_array(leaf) and not isinstance(leaf, jax.core.Tracer)
        return np.asarray(leaf, float) if concrete else leaf

    return jax.tree.map(converted, tree)


def shaped(values: object, name: str, *shape: int | None) -> Any:
    """`values` as an array of this shape, in which None is any size.

    A number stands for a 1×1 matrix, and a list for the only row or column that fits.
    """
    array = as_real(values, name)
    if array.dtype != float or isinstance(array, jax.Array):
        array = as_real(in_float64(array), name)
    given = array.shape
    if array.ndim == 0:
        array = array.reshape((1,) * len(shape))
    elif array.ndim == 1 and len(shape) == 2:
        is_row = shape[0] == 1 or (shape[0] is None and shape[1] == len(array))
        array = array[None] if is_row else array[:, None]
    elif array.ndim == 2 and len(shape) == 1 and 1 in given:
        array = array.ravel()
    fits = array.ndim == len(shape) and all(s in (None, n) for s, n in zip(shape, array.shape))
    if not fits or (array.size == 0 and 0 not in shape):
        units = ("matrices", "rows", "columns")[-len(shape) :] if len(shape) > 1 else ("numbers",)
        wanted = " and ".join(f"{n} {unit}" for n, unit in zip(shape, units) if n is not None)
        found = "×".join(map(str, given)) or "1"
        raise InputError(
            f"{name} has size {found}. Give {wanted or 'a matrix, as a list of rows'}."
        )
    return array


def _interval(values: object, name: str, *shape: int | None) -> Interval:
    if not isinstance(values, Interval):
        return Interval(shaped(values, name, *shape))
    center = shaped(values.center, name, *shape)
    radius = None if values.radius is None else in_float64(values.radius).reshape(center.shape)
    return Interval(center, radius)


def _sized(bounds: object, name: str, size: int | None, reason: str = "") -> Zonotope:
    is_number = np.isscalar(bounds) or getattr(bounds, "shape", None) == ()
    if size is not None and is_number and not isinstance(bounds, str):
        with inside(name):
            bounds = Zonotope.box(np.ones(size) * shaped(bounds, "radius", 1))
    if not isinstance(bounds, Zonotope):
        raise InputError(f"{name} must be a Zonotope, such as Zonotope.box([0.1, 0.1]).")
    if size not in (None, len(bounds.center)):
        raise InputError(f"{name} has {len(bounds.center)} entries. Give {size}, {reason}.")
    check_limit("generators", bounds.generators.shape[1], f"Reduce {name}.")
    return in_float64(bounds)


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
        bounds = _sized(self.bounds, "bounds", None)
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
        shared_noise: a `Signal` that enters both equations.
        scheduling: the `Scheduling` of a parameter-varying or time-varying plant.
        means: further bounds, on the error's `Means`. Only logs and the `Monitor` use them.
        sample_time: the time between samples, if it is known. The matrices are in discrete time
            all the same. A controller's sample time must agree with it.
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
    shared_noise: Signal | None = None
    scheduling: Scheduling | None = None
    means: Means | None = None
    sample_time: float | None = None
    equations: Equations | None = dataclasses.field(default=None, repr=False)
    sampling: Discretisation | None = dataclasses.field(default=None, repr=False)
    _static = ("sample_time", "equations")

    def __post_init__(self) -> None:
        n = len(_interval(self.A, "A", None, None).center)
        A = _interval(self.A, "A", n, n)
        no_input = self.B is None or np.shape(getattr(self.B, "center", ())) == (n, 0)
        B = Interval(np.zeros((n, 0))) if no_input else _interval(self.B, "B", n, None)
        C = _interval(self.C, "C", None, n)
        inputs, outputs = B.center.shape[1], len(C.center)
        for what, count in (("states", n), ("inputs", inputs), ("outputs", outputs)):
            check_limit(what, count)
        D = self.D
        if D is None and self.scheduling is not None and self.scheduling.D is not None:
            D = np.zeros((outputs, inputs))
        E = np.eye(n) if self.E is None else shaped(self.E, "E", n, None)
        F = np.eye(outputs) if self.F is None else shaped(self.F, "F", outputs, None)
        sampling = self.sampling if self.sampling and self.sampling.gives(A, B, E) else None
        checked: dict[str, object] = {"A": A, "B": B, "C": C, "E": E, "F": F, "sampling": sampling}
        sampled_at = getattr(sampling or self.equations, "sample_time", None)
        complaint = "sample_time is {}, but the plant was sampled every {}. Sample it again."
        checked["sample_time"] = agreed_time(self.sample_time, sampled_at, complaint)
        checked["disturbance"] = _disturbance(self.disturbance, E, sampling)
        checked["noise"] = _sized(self.noise, "noise", F.shape[1], "one for each column of F")
        checked["initial_set"] = _sized(self.initial_set, "initial_set", n, "one for each state")
        checked["inputs"] = in_float64(self.inputs)
        if D is not None:
            checked["D"] = _interval(D, "D", outputs, inputs)
        if self.initial_state is not None:
            checked["initial_state"] = shaped(self.initial_state, "initial_state", n)
        for name, size in (("operating_input", inputs), ("operating_output", outputs)):
            point = getattr(self, name)
            checked[name] = np.zeros(size) if point is None else shaped(point, name, size)
        if self.means is not None:
            with inside("means"):
                if self.scheduling is not None or self.equations is not None:
                    raise InputError("need a linear plant without scheduling. Remove them.")
                checked["means"] = self.means.checked(n, outputs)
        if not isinstance(self.inputs, Zonotope | Polytope | Ball | None):
            checked["inputs"] = _sized(self.inputs, "inputs", inputs)
        vars(self).update(checked)
        self._check_that_the_parts_fit()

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

    def with_varying(self, names: Iterable[str]) -> "Plant":
        """The plant with only these of its equations' parameters left open, which runs faster."""
        if self.equations is None:
            return self
        return dataclasses.replace(self, equations=self.equations.with_varying(names))


def positive_time(sample_time: object) -> float:
    """The sample time, if it is one."""
    require_values("sample_time", sample_time)
    step = np.asarray(sample_time)
    if step.ndim or step.dtype.kind not in "fiu" or not 0 < step < np.inf:
        raise InputError(f"sample_time is {sample_time!r}. Give a positive number.")
    # A float32 stands for the decimal number that it prints as.
    return float(str(step))


def agreed_time(given: float | None, known: float | None, complaint: str) -> float | None:
    """The sample time, if either has one. Where both do and differ, they fill the `complaint`."""
    if given is None:
        return known
    given = positive_time(given)
    if known is not None and not math.isclose(given, known, rel_tol=1e-6):
        raise InputError(complaint.format(f"{given:.7g}", f"{known:.7g}"))
    return given


def _disturbance(bounds: object, E: np.ndarray, sampling: Discretisation | None) -> Zonotope:
    """A sampled plant also takes the bounds of its continuous disturbance."""
    if sampling is None or len(getattr(bounds, "center", ())) == E.shape[1]:
        return _sized(bounds, "disturbance", E.shape[1], "one for each column of E")
    own = _sized(bounds, "disturbance", sampling.E.shape[1], "one for each column of E")
    return sampling.disturbance(own)


def _holds(bounds: Zonotope, point: Float[Array, " n"]) -> bool:
    """`bounds.contains(point)`, without compiling a solver in the usual cases."""
    if is_traced(bounds, point):
        return True
    offset, generators = np.asarray(point - bounds.center), np.asarray(bounds.generators)
    coefficients = np.linalg.lstsq(generators, offset)[0]
    exact = np.allclose(generators @ coefficients, offset, rtol=1e-15, atol=0)
    return (exact and np.abs(coefficients).max(initial=0) <= 1) or bool(bounds.contains(point))


def _is_within(value: Array, bounds: Interval) -> bool:
    room = bounds.spread + 1e-15 * bounds.magnitude
    return is_traced(value, bounds) or bool(np.all(abs(value - bounds.center) <= room))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Profile:
    """How a fault comes and goes, in steps from its onset.

    Attributes:
        ramp: the steps over which it drifts in.
        lasts: the steps after which it ends.
        every: the steps after which it starts again.

    Examples:
        >>> drifting = zj.Mode("wear", actuator_gain=[0.5], profile=zj.Profile(ramp=10))
        >>> drifting.profile.ramp
        10
    """

    ramp: int = 1
    lasts: int | None = None
    every: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name == "ramp":
                object.__setattr__(self, name, whole_number(value, name, 1))
        if self.every is not None and (self.lasts is None or self.lasts >= self.every):
            raise InputError("with every, give a shorter lasts.")


@dataclass(frozen=True, eq=False)
class Mode(Description):
    """One way in which the plant may run. The first mode of a study is the healthy one.

        x⁺ = A x + B diag(g) u + E w,    y = diag(s) (C x + D u) + F v

    Attributes:
        name: what tables and figures call it.
        actuator_gain, sensor_gain: g and s, as numbers or an `Interval`; 1 by default.
        A, B, C: replacements for the plant's matrices, as numbers or an `Interval`. With an
            operating point, A and C multiply the state's deviation from it.
        fault: a bounded `Signal` that is added to the plant.
        parameters: for a nonlinear plant, numbers or an `Interval` for its named parameters.
        actual: values within the mode's bounds for simulations to use, by attribute name. What
            it leaves out is drawn anew at each step.
        watched: if false, the mode can be injected but has no observer.
        steady: whether its gains and fault signal keep one value from the onset on. A study then
            draws them once. The exact test and the events of a log rule the mode out sooner.
        profile: a `Profile`, or a dict of its arguments, for a fault that drifts in, ends or
            returns. Its observer then allows for anything between the first mode and this one.
        combines: the names of earlier modes whose faults this one has all at once.
        continuous: for a plant that zonojax has sampled, whether A, B and the fault's E are in
            continuous time. By default they are, unless A is plainly a sampled one.
        origin: set by `discretise`, to the mode that this one was sampled from.

    Examples:
        >>> weak = zj.Mode("weak", actuator_gain=zj.Interval([0.7], [0.1]))  # 60 to 80% is left.
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> zj.Study(plant, [zj.Mode("healthy"), weak], inputs=[1]).injected
        ['weak']
    """

    name: str
    _: KW_ONLY
    actuator_gain: ArrayLike | Interval | None = None
    sensor_gain: ArrayLike | Interval | None = None
    A: ArrayLike | Interval | None = None
    B: ArrayLike | Interval | None = None
    C: ArrayLike | Interval | None = None
    fault: Signal | None = None
    actual: dict[str, Any] = dataclasses.field(default_factory=dict)
    watched: bool = True
    steady: bool = False
    parameters: dict[str, ArrayLike | Interval] = dataclasses.field(default_factory=dict)
    continuous: bool | None = None
    profile: Any = None
    combines: Sequence[str] = ()
    origin: "Mode | None" = dataclasses.field(default=None, repr=False)
    _static = ("name", "watched", "steady", "continuous", "combines")

    def __post_init__(self) -> None:
        with inside(f"mode {self.name!r}: profile"):
            if isinstance(self.profile, Mapping):
                for key in self.profile.keys() - vars(Profile()).keys():
                    raise unknown("key", key, vars(Profile()))
                object.__setattr__(self, "profile", Profile(**self.profile))
            if not isinstance(self.profile, Profile | None):
                raise InputError("give a table such as { ramp = 10 }, or a Profile.")
            if self.profile and self.steady:
                raise InputError("a steady fault keeps one size. Remove steady or the profile.")

    def intervals(self, plant: Plant) -> Intervals:
        """The mode's gains and matrices, with the plant's where it has none of its own."""
        _, inputs, outputs = plant.sizes
        if plant.equations is not None and any(getattr(self, key) is not None for key in "ABC"):
            raise InputError("a nonlinear plant has no A, B or C to replace. Use parameters.")
        defaults = {"A": plant.A, "B": plant.B, "C": plant.C}
        defaults["actuator_gain"] = Interval(np.ones(inputs))
        defaults["sensor_gain"] = Interval(np.ones(outputs))
        for name, default in defaults.items():
            if getattr(self, name) is not None:
                defaults[name] = _interval(getattr(self, name), name, *default.center.shape)
        return defaults

    def parameter_bounds(self, plant: Plant) -> Intervals:
        """An interval for each of the plant's named parameters."""
        usual = plant.equations.parameters if plant.equations else {}
        require_values("parameters", self.parameters)
        for name in self.parameters.keys() - usual.keys():
            if not usual:
                raise InputError(f"parameters.{name}: the plant has no named parameters.")
            raise unknown("parameter", name, usual)
        return {name: _interval(self.parameters.get(name, v), name, 1) for name, v in usual.items()}

    def as_simulated(self, plant: Plant) -> "Mode":
        """The mode with its `actual` values in place of their bounds."""
        intervals = self.intervals(plant) if self.actual else {}
        changes: dict[str, Any] = {}
        for name, values in self.actual.items():
            if name == "fault" and self.fault is not None:
                value = shaped(values, "actual.fault", len(self.fault.bounds.center))
                within = _holds(self.fault.bounds, value)
                changes[name] = dataclasses.replace(self.fault, bounds=Zonotope(value, []))
            elif name == "parameters":
                changes[name], own = self.parameters | values, self.parameter_bounds(plant)
                exact = dataclasses.replace(self, parameters=values).parameter_bounds(plant)
                within = all(_is_within(exact[key].center, own[key]) for key in values)
            elif name in intervals:
                changes[name] = shaped(values, f"actual.{name}", *intervals[name].center.shape)
                within = _is_within(changes[name], intervals[name])
            else:
                raise InputError(
                    f"actual.{name} is not a gain, matrix or fault of this mode. Remove it."
                )
            if not within:
                raise InputError(f"actual.{name} lies outside the mode's bounds. Widen them.")
        return dataclasses.replace(self, actual={}, **changes)
