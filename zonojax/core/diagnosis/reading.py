"""What a bank is told of the plant at one step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.systems.instant import StepUncertainty
from zonojax.core.systems.model import Model
from zonojax.errors import InputError


class Reading(NamedTuple):
    """What is measured at one step. Where a bank takes one, a plain output will do too.

    Attributes:
        output: y(k).
        measured: which outputs are there, or True for all. By default a NaN is missing.
        parameters: the scheduling parameters, for a plant that has them.
        doubt: for a log, what it leaves open about the step from here.

    Examples:
        >>> zj.Reading(np.array([0.2]), parameters=np.array([1.0])).output.tolist()
        [0.2]
    """

    output: Float[Array, " outputs"]
    measured: Bool[Array, " outputs"] | bool | None = None
    parameters: Float[Array, " p"] | None = None
    doubt: StepUncertainty | None = None


class Sample(NamedTuple):
    """One step's reading, and the input that is applied from it on.

    Examples:
        >>> zj.Sample(0, zj.Reading(np.array([0.2])), np.ones(1)).input.tolist()
        [1.0]
    """

    step: Int[Array, ""]
    reading: Reading
    input: Float[Array, " inputs"]


def _vector(given: ArrayLike, name: str, size: int) -> Float[Array, " size"]:
    if given is None:
        raise InputError(f"{name} is None. Give numbers, with NaN for a missing output.")
    vector = jnp.atleast_1d(jnp.asarray(given, float))
    if vector.shape != (size,):
        raise InputError(f"{name} has the shape {vector.shape}. Give one of ({size},).")
    return vector


def as_reading(given: Reading | ArrayLike, models: Model) -> Reading:
    """The reading in JAX's floating type, if it suits these models."""
    reading = given if isinstance(given, Reading) else Reading(given)  # type: ignore[arg-type]
    output = _vector(reading.output, "the output", models.sizes[2])
    if reading.measured is True:  # An instant takes None for that, and then spends no work on it.
        reading = reading._replace(output=output, measured=None)
    else:
        measured = ~jnp.isnan(output) & (True if reading.measured is None else reading.measured)
        reading = reading._replace(output=jnp.where(measured, output, 0), measured=measured)
    if models.scheduling is None:
        return reading
    if reading.parameters is None:
        raise InputError("this plant is scheduled. Give the parameters with each output.")
    count = models.scheduling.lower.shape[-1]
    parameters = _vector(reading.parameters, "the parameters", count)
    return reading._replace(parameters=parameters)


def as_input(given: ArrayLike | None, models: Model) -> Float[Array, " inputs"]:
    """The input in JAX's floating type. It may be left out where no output depends on it."""
    if given is not None:
        return _vector(given, "the input", models.sizes[1])
    if models.D is not None:
        raise InputError("this plant has feedthrough. Give the input that the output has seen.")
    return jnp.zeros(models.sizes[1])
