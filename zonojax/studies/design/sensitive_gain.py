"""The constant gain under which the guaranteed detectable faults are smallest."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.core.systems.nominal import Nominal
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.numerics.precision import call_in_own_precision
from zonojax.maths.runtime import compiler
from zonojax.studies.analysis.sensitivity import Faults, Sensitivity, series_length
from zonojax.studies.design.descent import minimise

_ITERATIONS = 200
_MAX_TERMS = 1000


def sensitive_gain(
    plant: Nominal, faults: Faults, max_generators: int
) -> Float[np.ndarray, "n outputs"]:
    """Descend from the Kalman gain on the geometric mean of the guaranteed detectable faults.

    They are those of an observer with `max_generators`, since order reduction ruins the slow gains
    that would otherwise win. They are infinite for an unstable gain, so the best gain is stable.
    """
    import optax

    kalman = plant.kalman_gain()
    terms = min(series_length(plant, kalman), _MAX_TERMS)

    def descend(plant: Nominal, faults: Faults, start: Array) -> Array:
        scale = jnp.abs(start).max()

        def detectable(gain: Array) -> Array:
            return Sensitivity.of(plant, gain, faults, terms, max_generators).detectable()

        counted = jnp.isfinite(detectable(start))

        def loss(change: Array) -> Array:
            sizes = detectable(start + scale * change)
            return jnp.log(jnp.where(counted, sizes, 1)).mean()

        adam = optax.chain(
            optax.zero_nans(), optax.adam(optax.cosine_decay_schedule(0.01, _ITERATIONS))
        )
        return start + scale * minimise(loss, 0 * start[None], adam, _ITERATIONS)[0]

    compiled = compiler.jit_with(compiler.FOR_ONE_STREAM)(descend)
    gain = call_in_own_precision(compiled, plant, faults, kalman)
    return gain if spectral_radius(plant.A - gain @ plant.C) < 1 else kalman
