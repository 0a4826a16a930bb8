"""A model's step from single states, with every uncertainty at its centre. No bound rests on it."""

from jaxtyping import Array, Float
from numpy import ndarray

from zonojax.core.systems.delays import lines_of
from zonojax.core.systems.model import Model
from zonojax.maths.numerics.precision import in_precision

# One case a column, on the host or in JAX.
Columns = Float[Array, "_ cases"] | Float[ndarray, "_ cases"]


def _by_equations(
    model: Model, x: Columns, u: Columns, added: Float[Array, "_ 1"] | Float[ndarray, "_ 1"]
) -> tuple[Columns, Columns]:
    maps = model.maps
    assert maps is not None
    sent = model.actuator_gain.center[:, None] * u
    own = x[: len(maps.size)]
    sensed = maps.at(maps.sensing, own, u)
    if model.channels is None or not model.lag:
        return maps.moved(own, sent, added), sensed
    lines = in_precision(lines_of(model.channels), x.dtype.name)
    arriving = lines.inputs.direct.astype(x.dtype) @ sent + lines.inputs.end @ x
    moved = lines.own @ maps.moved(own, arriving, added[: len(own)])
    waiting = lines.wiring["A"].astype(x.dtype) @ x + lines.inputs.head @ sent
    read = lines.outputs.direct.astype(x.dtype) @ sensed + lines.outputs.end @ x
    return moved + waiting + lines.outputs.head @ sensed, read


def point_step(model: Model, x: Columns, u: Columns) -> tuple[Columns, Columns]:
    """The next states, and the present outputs."""
    n = len(x)
    added = (model.disturbance.center + model.shared.center[:n])[:, None]
    if model.maps is not None:
        moved, sensed = _by_equations(model, x, u, added)
    else:
        moved = model.A.center @ x + (model.B.center * model.actuator_gain.center) @ u + added
        sensed = model.C.center @ x + model.bias[:, None]
        if model.D is not None:
            sensed = sensed + model.D.center @ u
    level = model.noise.center + model.shared.center[n:]
    return moved, model.sensor_gain.center[:, None] * sensed + level[:, None]
