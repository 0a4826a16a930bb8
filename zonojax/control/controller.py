"""A controller as users describe it, and as the arrays that a loop runs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int, PyTree

from zonojax.errors import InputError, unknown
from zonojax.numerics.linear_algebra import applied
from zonojax.systems.dynamics import continuous_sample_time
from zonojax.systems.plant import Plant, positive_time, shaped


@dataclass(frozen=True, eq=False)
class Controller:
    """A controller that acts on the error e = reference - y. Give PI gains, matrices or a function.

        c⁺ = A c + B e + B_applied u,    u_c = C c + D e

    Its state c starts at 0. Its output u_c and the applied input u count from the plant's
    operating input.

    Attributes:
        A, B, C, D: the matrices. D may be left out, or be the only one.
        B_applied: how the applied input enters. With it, the controller does not wind up.
        kp, ki: PI gains, which stand for c⁺ = c + e and u_c = kp e + ki c.
        reference: one value for each output, or one row a step, of which the last is held. By
            default it is the plant's operating output.
        continuous: whether the matrices or gains give dc/dt. They are then sampled.
        sample_time: the time between samples; by default that of a continuous plant.
        function: your own `function(state, error, last_input)`, which returns the next state and
            u_c. Write it in `jax.numpy`. No limit can be promised under it.
        initial_state: that function's first state.

    Examples:
        >>> zj.Controller(kp=2.0, ki=0.1, reference=[1.5]).kp
        2.0
    """

    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    _: KW_ONLY
    B_applied: Any = None
    kp: Any = None
    ki: Any = None
    reference: Any = None
    continuous: bool = False
    sample_time: float | None = None
    function: Callable | None = None
    initial_state: Any = 0.0

    @classmethod
    def of(cls, given: Any, **more: Any) -> "Controller":
        """The controller of a python-control or SciPy system, of a dict of arguments, or itself."""
        if isinstance(given, Controller | Mapping):
            arguments = {**(vars(given) if isinstance(given, Controller) else given), **more}
            for key in arguments.keys() - (names := [field.name for field in fields(cls)]):
                raise unknown("key", key, names)
            return cls(**arguments)
        if not hasattr(given, "dt"):
            if callable(given):
                return cls(function=given, **more)
            raise InputError("give a Controller, or a python-control or SciPy system.")
        if given.dt is None and hasattr(given, "isdtime"):
            raise InputError("its time base is not specified. Give it dt=0, or its sample time.")
        system = given if hasattr(given, "A") else given.to_ss()
        timing: dict[str, Any] = {"continuous": not system.dt}
        if system.dt and system.dt is not True:
            timing["sample_time"] = system.dt
        if not np.size(system.A):
            return cls(D=system.D, **timing | more)
        return cls(system.A, system.B, system.C, system.D, **timing | more)


class Law(eqx.Module):
    """A controller in discrete time, with absolute inputs."""

    A: Float[Array, "c c"]
    B: Float[Array, "c outputs"]
    C: Float[Array, "inputs c"]
    D: Float[Array, "inputs outputs"]
    B_applied: Float[Array, "c inputs"]
    references: Float[Array, "steps outputs"]
    rest: Float[Array, " inputs"]
    first_state: PyTree
    function: Callable | None = eqx.field(default=None, static=True)

    def reference(self, step: Int[Array, ""] | int) -> Float[Array, " outputs"]:
        """The reference at a step."""
        if len(self.references) == 1:
            return jnp.asarray(self.references)[0]
        return jnp.asarray(self.references)[jnp.minimum(step, len(self.references) - 1)]

    def output(self, state: PyTree, error: Float[Array, " outputs"]) -> Float[Array, " inputs"]:
        """What the controller asks for, before saturation."""
        if self.function is None:
            return self.rest + applied(self.C, state) + applied(self.D, error)
        return self.rest + jnp.ravel(
            jnp.asarray(self.function(state[0], error, state[1])[1], error.dtype)
        )

    def next_state(self, state: PyTree, error: Array, input: Float[Array, " inputs"]) -> PyTree:
        """The state after this input has been applied."""
        if self.function is None:
            moved = applied(self.A, state) + applied(self.B, error)
            return moved + applied(self.B_applied, input - self.rest)
        own = self.function(state[0], error, state[1])[0]
        return jax.tree.map(
            lambda new, old: jnp.asarray(new, old.dtype), own, state[0]
        ), input - self.rest


def _gains(values: Any, name: str, inputs: int, outputs: int) -> np.ndarray:
    return np.zeros((inputs, outputs)) if values is None else shaped(values, name, inputs, outputs)


def _matrices(given: Controller, inputs: int, outputs: int) -> list[np.ndarray]:
    """A, B, C, D and B_applied."""
    if given.kp is not None or given.ki is not None:
        kp, ki = (_gains(getattr(given, name), name, inputs, outputs) for name in ("kp", "ki"))
        A = np.zeros((outputs, outputs)) if given.continuous else np.eye(outputs)
        return [A, np.eye(outputs), ki, kp, np.zeros((outputs, inputs))]
    D = _gains(given.D, "D", inputs, outputs)
    if given.A is given.B is given.C is given.B_applied is None:
        return [
            np.zeros((0, 0)),
            np.zeros((0, outputs)),
            np.zeros((inputs, 0)),
            D,
            np.zeros((0, inputs)),
        ]
    for name in "ABC":
        if getattr(given, name) is None:
            raise InputError(f"{name} is missing. A controller with a state needs A, B and C.")
    count = len(shaped(given.A, "A", None, None))
    shapes = {"A": (count, count), "B": (count, outputs), "C": (inputs, count)}
    A, B, C = (shaped(getattr(given, name), name, *shape) for name, shape in shapes.items())
    return [A, B, C, D, _gains(given.B_applied, "B_applied", count, inputs)]


def _reached(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span what B reaches through A; the identity if that is all."""
    sizes = np.abs(B).max(axis=0, initial=0)
    basis = (
        scipy.linalg.orth(B[:, sizes > 0] / sizes[sizes > 0], 1e-13) if sizes.any() else B[:, :0]
    )
    while 0 < basis.shape[1] < len(A):
        wider = scipy.linalg.orth(np.c_[basis, A @ basis / (np.abs(A).max() or 1)], 1e-13)
        if wider.shape == basis.shape:
            break
        basis = wider
    return np.eye(len(A)) if basis.shape[1] == len(A) else basis


def _without_idle_states(A: Any, B: Any, C: Any, D: Any, B_applied: Any) -> list[np.ndarray]:
    """A state that never moves or never shows, such as an unused integrator, does not settle."""
    shown = _reached(A.T, C.T)
    kept = shown @ _reached(shown.T @ A @ shown, shown.T @ np.c_[B, B_applied])
    A, B, C, B_applied = kept.T @ A @ kept, kept.T @ B, C @ kept, kept.T @ B_applied
    return [A, B, C, D, B_applied]


def _sampled(A: Any, B: Any, C: Any, D: Any, B_applied: Any, step: float) -> list[np.ndarray]:
    """With the error and the applied input held over a sample."""
    top = np.c_[A, B, B_applied]
    flow = scipy.linalg.expm(step * np.pad(top, ((0, top.shape[1] - len(A)), (0, 0))))[: len(A)]
    A, B, B_applied = np.split(flow, [len(A), len(A) + B.shape[1]], axis=1)
    return [A, B, C, D, B_applied]


def _sample_time(given: Controller, plant: Plant) -> float:
    plants = continuous_sample_time(plant)
    own = plants if given.sample_time is None else positive_time(given.sample_time)
    if plants and not math.isclose(own, plants, rel_tol=1e-6):
        raise InputError(f"its sample time is {own:g}, and the plant's {plants:g}. Use the same.")
    if given.continuous and not own:
        raise InputError(
            "it is continuous and the plant is discrete. Give its sample_time, which in a study "
            "file stands in [plant]."
        )
    return own


def _first_state_of_function(given: Controller, inputs: int, outputs: int) -> PyTree:
    state = given.initial_state
    state = np.asarray(state, float) if isinstance(state, list) else state
    state = jax.tree.map(lambda leaf: np.asarray(leaf, float), state)
    assert given.function is not None
    try:
        after, output = jax.eval_shape(given.function, state, np.zeros(outputs), np.zeros(inputs))
    except (TypeError, ValueError) as error:
        raise InputError(
            "function must take (state, error, last_input), and return (next_state, output), "
            f"in jax.numpy. It failed with: {str(error).splitlines()[0]}"
        ) from error
    if sum(leaf.size for leaf in jax.tree.leaves(output)) != inputs:
        raise InputError(f"function must return {inputs} outputs, one for each input of the plant.")
    if jax.tree.map(np.shape, after) != jax.tree.map(np.shape, state):
        raise InputError("function must return a next state with the shape of initial_state.")
    return state, np.zeros(inputs)


def law_of(given: Controller, plant: Plant) -> Law:
    """The controller, checked against its plant."""
    _, inputs, outputs = plant.sizes
    kinds = (
        [given.function],
        [given.kp, given.ki],
        [given.A, given.B, given.C, given.D, given.B_applied],
    )
    if sum(any(part is not None for part in kind) for kind in kinds) > 1:
        raise InputError("give just one of: kp and ki; A, B, C and D; a function.")
    if inputs == 0 and any(part is not None for kind in kinds for part in kind):
        raise InputError("the plant has no input to control. Give it a B.")
    matrices, step = _matrices(given, inputs, outputs), _sample_time(given, plant)
    if given.continuous:
        matrices = _sampled(*matrices, step)  # type: ignore[call-arg, arg-type]
    if len(matrices[0]):
        matrices = _without_idle_states(*matrices)
    if plant.D is not None and (matrices[3].any() or given.function is not None):
        raise InputError(
            "it makes an algebraic loop with the plant's feedthrough D: each needs the other's "
            "present output. Give a controller with no D or kp, or filter the error with a state."
        )
    reference = plant.operating_output if given.reference is None else given.reference
    first = np.zeros(len(matrices[0]))
    if given.function is not None:
        first = _first_state_of_function(given, inputs, outputs)
    references = shaped(reference, "reference", None, outputs)
    return Law(*matrices, references, plant.operating_input, first, given.function)  # type: ignore[call-arg, arg-type]
