"""A controller as users describe it, and its checks against a plant."""

import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from zonojax.core.control.foreign import arguments_of_system
from zonojax.core.control.hidden_modes import without_hidden_modes
from zonojax.core.control.law import Law
from zonojax.core.control.matrices import Matrices, well_conditioned
from zonojax.core.control.sampling import by_bilinear_rule, by_hold, warn_if_the_hold_distorts
from zonojax.core.systems.arguments import agreed_time, shaped
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError, unknown
from zonojax.maths.numerics.pytrees import Description, is_traced, namespace, require_values
from zonojax.size_limits import check_limit


@dataclass(frozen=True, eq=False)
class Controller(Description):
    """A controller that acts on the error e = reference - y. Give gains, matrices or a function.

        c⁺ = A c + B e + B_applied u,    u_c = C c + D e + feedforward

    Its state c starts at 0. Its output u_c and the applied input u count from the plant's
    operating input.

    Attributes:
        A, B, C, D: the matrices. D may be left out, or be the only one.
        B_applied: how the applied input enters. With it, the controller does not wind up.
        kp, ki, kd: the gains on the error, on the sum of the earlier errors, and on the error's
            last change. If `continuous`, they stand for kp + ki / s + kd s / (kd_filter s + 1).
        kd_filter: the time constant of the derivative's filter, which a continuous kd needs.
            For a discrete kd it counts in samples, and is 0 by default.
        reference: one value for each output, or one row a step, of which the last is held. By
            default it is the plant's operating output.
        feedforward: what is added to the output of any kind of controller: one value for each
            input, or one row a step, of which the last is held.
        continuous: whether the matrices or gains give dc/dt. They are then sampled.
        bilinear: true to sample by the bilinear (Tustin) rule, and false to hold the error over
            each sample. By default gains with a kd take the bilinear rule, and all others the hold.
        sample_time: the time between samples. By default it is the plant's, and it must agree.
        function: your own `function(state, error, last_input)`, which returns the next state and
            u_c. Write it in `jax.numpy`. No limit can be promised under it.
        initial_state: that function's first state.

    Examples:
        >>> zj.Controller(kp=2.0, ki=0.1, reference=[1.5]).kp
        2.0
        >>> pid = zj.Controller(kp=8, ki=1, kd=2, kd_filter=0.01, continuous=True)
    """

    A: ArrayLike | None = None
    B: ArrayLike | None = None
    C: ArrayLike | None = None
    D: ArrayLike | None = None
    _: KW_ONLY
    B_applied: ArrayLike | None = None
    kp: ArrayLike | None = None
    ki: ArrayLike | None = None
    kd: ArrayLike | None = None
    kd_filter: ArrayLike | None = None
    reference: ArrayLike | None = None
    continuous: bool = False
    bilinear: bool | None = None
    sample_time: float | None = None
    function: Callable | None = None
    initial_state: PyTree = 0.0
    feedforward: ArrayLike | None = None
    _static = ("continuous", "bilinear", "sample_time", "function")

    @classmethod
    def of(cls, given: object, **more: Any) -> "Controller":
        """The controller of a python-control or SciPy system, of a dict of arguments, or itself.

        A system may be in state-space form, a transfer function or matrix, or zeros and poles.
        `more` are further arguments of `Controller`, such as `reference` or `bilinear`.
        """
        if isinstance(given, Controller):
            arguments = vars(given) | more
        elif isinstance(given, Mapping):
            arguments = {**given, **more}
        elif hasattr(given, "dt"):
            arguments = arguments_of_system(given, more)
        elif callable(given):
            arguments = {"function": given, **more}
        else:
            raise InputError("give a Controller, or a python-control or SciPy system.")
        names = [field.name for field in fields(cls)]
        for key in arguments.keys() - names:
            raise unknown("key", key, names)
        return cls(**arguments)


def _matrix(given: Controller, name: str, rows: int, columns: int) -> Float[np.ndarray, "r c"]:
    """One of the controller's matrices, which is zero if it was left out."""
    values = getattr(given, name)
    return np.zeros((rows, columns)) if values is None else shaped(values, name, rows, columns)


def _filter_time(given: Controller, kd: Float[np.ndarray, "inputs outputs"]) -> float:
    """The time constant of the derivative's filter."""
    require_values("a derivative's filter", given.kd_filter, kd if given.continuous else None)
    time = 0.0 if given.kd_filter is None else float(shaped(given.kd_filter, "kd_filter", 1)[0])
    if time < 0:
        raise InputError(f"kd_filter is {time:g}. Give the filter's time constant, above 0.")
    if given.continuous and time == 0 and kd.any():
        raise InputError(
            "a continuous kd needs a filter, as in kd s / (kd_filter s + 1). Give kd_filter, its "
            "time constant, such as a tenth of kd / kp."
        )
    return time


def _of_gains(given: Controller, inputs: int, outputs: int) -> Matrices:
    """A PID controller, whose states are the error's sum or integral and the filtered error."""
    kp, ki, kd = (_matrix(given, name, inputs, outputs) for name in ("kp", "ki", "kd"))
    time = _filter_time(given, kd)
    # The filtered error f moves by rate (e - f), which is also the derivative that kd multiplies.
    if given.continuous:
        rate = 1 / time if time else 0.0
        poles = [0.0, -rate]
    else:
        rate = 1 / (time + 1)
        poles = [1.0, 1 - rate]
    A = np.diag(np.repeat(poles, outputs))
    B = np.vstack([np.eye(outputs), rate * np.eye(outputs)])
    C = namespace(ki, kd).hstack([ki, -rate * kd])
    return Matrices(A, B, C, kp + rate * kd, np.zeros((len(A), inputs)))


def _of_matrices(given: Controller, inputs: int, outputs: int) -> Matrices:
    size: tuple[int, ...] = getattr(given.D, "shape", ())
    if len(size) == 2 and size != (inputs, outputs):
        raise InputError(
            f"D has size {size[0]}×{size[1]}. Give a controller that takes the errors of the "
            f"plant's {outputs} outputs, and gives its {inputs} inputs."
        )
    D = _matrix(given, "D", inputs, outputs)
    if given.A is given.B is given.C is given.B_applied is None:
        return Matrices.static(D)
    for name in "ABC":
        if getattr(given, name) is None:
            raise InputError(f"{name} is missing. A controller with a state needs A, B and C.")
    count = len(shaped(given.A, "A", None, None))
    check_limit("states of a controller", count, "Lower its order.")
    A = _matrix(given, "A", count, count)
    B = _matrix(given, "B", count, outputs)
    C = _matrix(given, "C", inputs, count)
    return Matrices(A, B, C, D, _matrix(given, "B_applied", count, inputs))


def _is_given(given: Controller, *names: str) -> bool:
    return any(getattr(given, name) is not None for name in names)


def _check_kind(given: Controller, inputs: int) -> None:
    """Refuse arguments that do not go together."""
    kinds = ("kp", "ki", "kd"), ("A", "B", "C", "D", "B_applied"), ("function",)
    count = sum(_is_given(given, *names) for names in kinds)
    if count > 1:
        raise InputError("give just one of: kp, ki and kd; A, B, C and D; a function.")
    if (count or given.feedforward is not None) and inputs == 0:
        raise InputError("the plant has no input to control. Give it a B.")
    if given.kd_filter is not None and given.kd is None:
        raise InputError("kd_filter is the filter of kd. Give kd too, or leave it out.")
    start = jax.tree.leaves(given.initial_state)
    if given.function is None and not is_traced(start) and any(map(np.any, start)):
        warnings.warn(
            "initial_state is only for a function. This controller starts at 0.", stacklevel=2
        )
    if given.bilinear not in (None, True, False):
        raise InputError(f"bilinear is {given.bilinear!r}. Give true or false.")
    if given.continuous and given.function is not None:
        raise InputError(
            "a function runs once a sample, so it cannot be continuous. Leave that out."
        )


def _sampled(given: Controller, matrices: Matrices, sample_time: float | None) -> Matrices:
    if sample_time is None:
        raise InputError(
            "it is continuous, and the plant's sample time is not known. Give its sample_time, "
            "or the plant's."
        )
    level = matrices.levelled(is_discrete=False)
    in_samples = level.changed(sample_time * level.A, sample_time * level.entries, level.C)
    in_samples = without_hidden_modes(in_samples, is_discrete=False)
    if not len(in_samples.A):
        return in_samples
    bilinear = given.kd is not None if given.bilinear is None else given.bilinear
    if bilinear:
        return by_bilinear_rule(in_samples)
    held = by_hold(in_samples)
    if given.bilinear is None:
        warn_if_the_hold_distorts(in_samples, held)
    return held


def _in_discrete_time(given: Controller, plant: Plant) -> Matrices:
    """The matrices that the loop runs. They have the given response, but states of their own."""
    _, inputs, outputs = plant.sizes
    complaint = "its sample time is {}, and the plant's {}. Use the same."
    sample_time = agreed_time(given.sample_time, plant.sample_time, complaint)
    build = _of_gains if _is_given(given, "kp", "ki", "kd") else _of_matrices
    matrices = build(given, inputs, outputs)
    if given.continuous or given.bilinear or plant.D is not None:
        require_values("sampling it, or checking it against a feedthrough,", matrices)
    if is_traced(matrices):  # These keep the states that they were given in.
        return matrices
    matrices = matrices.without_idle_states()
    if not len(matrices.A):
        return matrices
    if given.continuous:
        return well_conditioned(_sampled(given, matrices, sample_time))
    if given.bilinear:
        raise InputError(
            "bilinear says how to sample a continuous controller, and this one is discrete. "
            "Leave it out, or set continuous."
        )
    return well_conditioned(without_hidden_modes(matrices, is_discrete=True))


def _first_state_of_function(given: Controller, inputs: int, outputs: int) -> PyTree:
    state = given.initial_state
    as_floats = functools.partial(jnp.asarray if is_traced(state) else np.asarray, dtype=float)
    state = jax.tree.map(as_floats, as_floats(state) if isinstance(state, list) else state)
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
    _check_kind(given, inputs)
    matrices = _in_discrete_time(given, plant)
    if plant.D is not None and (matrices.D.any() or given.function is not None):
        raise InputError(
            "it makes an algebraic loop with the plant's feedthrough D: each needs the other's "
            "present output. Give a controller with no D, kp or kd, or filter the error with a "
            "state. Do not sample it by the bilinear rule, which makes a D."
        )
    reference = plant.operating_output if given.reference is None else given.reference
    first = np.zeros(len(matrices.A))
    if given.function is not None:
        first = _first_state_of_function(given, inputs, outputs)
    references = shaped(reference, "reference", None, outputs)
    feedforward = None
    if given.feedforward is not None:
        feedforward = shaped(given.feedforward, "feedforward", None, inputs)
        steps = np.arange(max(len(references), len(feedforward)))
        references = references[np.minimum(steps, len(references) - 1)]
        feedforward = feedforward[np.minimum(steps, len(feedforward) - 1)]
    u0 = plant.operating_input
    return Law(*matrices, references, u0, first, given.function, feedforward)  # type: ignore[call-arg, arg-type]
