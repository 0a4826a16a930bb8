"""The constant gain under which the guaranteed detectable faults are smallest."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.analysis.sensitivity import Faults, Sensitivity
from zonojax.design.descent import minimise
from zonojax.observers.steady import Nominal, spectral_radius
from zonojax.sets.arithmetic import call_in_own_precision

_ITERATIONS = 600


def sensitive_gain(
    plant: Nominal, faults: Faults, max_generators: int
) -> Float[np.ndarray, "n outputs"]:
    """Descend from the Kalman gain on the geometric mean of the guaranteed detectable faults.

    Those are infinite for an unstable gain, so the best gain that the descent visits is stable.
    The series is cut where an observer with `max_generators` starts to box it, and the bound on
    its tail keeps the descent from slow gains that order reduction would ruin.
    """
    import optax

    kalman = plant.kalman_gain()
    terms = max_generators // plant.E.shape[1] + 1
    while (
        terms < 4096
        and np.linalg.norm(np.linalg.matrix_power(plant.A - kalman @ plant.C, terms), np.inf) > 0.5
    ):
        terms *= 2

    def descend(plant: Nominal, faults: Faults, start: Array) -> Array:
        scale = jnp.abs(start).max()
        counted = jnp.isfinite(Sensitivity.of(plant, start, faults, terms).detectable())

        def loss(change: Array) -> Array:
            sizes = Sensitivity.of(plant, start + scale * change, faults, terms).detectable()
            return jnp.log(jnp.where(counted, sizes, 1)).mean()

        adam = optax.chain(
            optax.zero_nans(), optax.adam(optax.cosine_decay_schedule(0.01, _ITERATIONS))
        )
        return start + scale * minimise(loss, 0 * start[None], adam, _ITERATIONS)[0]

    gain = call_in_own_precision(jax.jit(descend), plant, faults, kalman)
    return gain if spectral_radius(plant.A - gain @ plant.C) < 1 else kalman
