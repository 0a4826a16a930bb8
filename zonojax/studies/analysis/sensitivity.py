"""The smallest faults that an observer with a constant gain is sure to detect and to isolate.

After Pourasghar, "On the fault diagnosis of dynamic systems using set-based approaches", with the
thresholds that the observer really uses in place of DC gains. Everything here is differentiable in
the gain.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from zonojax.core.gains.forecast import Gain
from zonojax.core.systems.nominal import Nominal
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.safe_gradients import absolute, divide
from zonojax.maths.sets.reduction import Combastel


class Faults(NamedTuple):
    """Constant faults for a `Sensitivity`, with one column for each.

    Fault j of size f adds `state[:, j] f` to the next state and `output[:, j] f` to the output.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> nominal = zj.Nominal.of(zj.Model.of(plant))
        >>> faults = zj.Faults.of(nominal, actuator=[[1.0]], output_sensor=[[1.0]])
        >>> faults.state.shape
        (1, 2)
    """

    state: Float[Array, "n faults"]
    output: Float[Array, "outputs faults"]

    @classmethod
    def of(
        cls,
        plant: Nominal,
        actuator: ArrayLike | None = None,
        input_sensor: ArrayLike | None = None,
        output_sensor: ArrayLike | None = None,
    ) -> "Faults":
        """Actuator faults Fa, input-sensor faults Fu and output-sensor faults Fy, in that order.

        An input sensor's fault reaches only the observer, which so sees -B Fu in the state and
        -D Fu in the output.
        """
        outputs, n = plant.C.shape
        in_state: list[ArrayLike] = [np.zeros((n, 0))]
        in_output: list[ArrayLike] = [np.zeros((outputs, 0))]
        if actuator is not None:
            in_state.append(actuator)
            in_output.append(np.zeros((outputs, np.shape(actuator)[1])))
        if input_sensor is not None:
            D = np.zeros((outputs, plant.B.shape[1])) if plant.D is None else plant.D
            in_state.append(-plant.B @ np.asarray(input_sensor))
            in_output.append(-D @ np.asarray(input_sensor))
        if output_sensor is not None:
            in_state.append(np.zeros((n, np.shape(output_sensor)[1])))
            in_output.append(output_sensor)
        return cls(cast(Array, np.hstack(in_state)), cast(Array, np.hstack(in_output)))


def _quotient(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), jnp.inf)


class Sensitivity(NamedTuple):
    """How the residual of an observer with a constant gain answers noise and faults, once settled.

    Attributes:
        noise: the largest residual that noise can cause on each output.
        threshold: the threshold in use: `noise`, or more under order reduction.
        dc_noise: the largest residual that constant noise can cause.
        first, steady: each fault's residual at the first sample that it affects, and in the end.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> nominal = zj.Nominal.of(zj.Model.of(plant))
        >>> faults = zj.Faults.of(nominal, actuator=[[1.0]])
        >>> sensitivity = zj.Sensitivity.of(nominal, np.array([[0.9]]), faults)
        >>> round(float(sensitivity.threshold[0]), 2)
        0.29
    """

    noise: Float[Array, " outputs"]
    threshold: Float[Array, " outputs"]
    dc_noise: Float[Array, " outputs"]
    first: Float[Array, "outputs faults"]
    steady: Float[Array, "outputs faults"]

    @classmethod
    @full_precision
    def of(
        cls,
        plant: Nominal,
        gain: Gain,
        faults: Faults,
        terms: int = 2048,
        max_generators: int | None = None,
    ) -> "Sensitivity":
        """The sensitivity under this gain. The thresholds are infinite unless A - LC is stable.

        The noise's series is summed to `terms` terms, and its tail is bounded from above.
        """
        A, _, C, E, F = map(jnp.asarray, plant)
        closed, driven = A - gain @ C, E - gain @ F
        identity = jnp.eye(len(A), dtype=closed.dtype)

        def add_term(power: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            sizes = absolute(C @ power @ driven).sum(axis=1), absolute(power @ driven).sum(axis=1)
            return closed @ power, sizes

        power, (in_output, in_state) = lax.scan(add_term, identity, length=terms)
        # Weighing each state by its own size keeps the tail's bound free of their units.
        sizes = in_state.sum(axis=0)
        shrink = divide(absolute(power) @ sizes, sizes).max()
        tail = absolute(C @ power) @ sizes
        noise = absolute(F).sum(axis=1) + in_output.sum(axis=0) + _quotient(tail, 1 - shrink)

        def reduced_step(generators: Array, _: None) -> tuple[Array, Array]:
            generators = jnp.hstack([closed @ generators, driven])
            reduced = Combastel()(generators, generators.shape[1] - driven.shape[1])
            return reduced, absolute(C @ generators).sum(axis=1)

        threshold = noise
        if max_generators is not None:
            # The reduced sets may settle into a cycle, or not at all, and where they settle may
            # depend on their start. So they are run from nothing, and from a large box.
            large = jnp.pad(jnp.diag(10 * sizes), ((0, 0), (0, max_generators - len(A))))
            starts = jnp.stack([0 * large, lax.stop_gradient(large)])
            radii = jax.vmap(lambda start: lax.scan(reduced_step, start, length=2 * terms)[1])(
                starts
            )
            late = radii[:, 3 * terms // 2 :].max(axis=1)
            earlier = radii[:, terms : 3 * terms // 2].max(axis=1)
            # A set that is still growing is given ten times its latest growth.
            late += 10 * jnp.maximum(late - earlier, 0)
            settled = jnp.where(late <= 1.1 * earlier, late, jnp.inf).max(axis=0)
            threshold = jnp.maximum(noise, settled + absolute(F).sum(axis=1))

        def dc_gain(to_state: Array, to_output: Array) -> Array:
            return C @ jnp.linalg.solve(identity - closed, to_state - gain @ to_output) + to_output

        first = jnp.where(jnp.any(faults.output != 0, axis=0), faults.output, C @ faults.state)
        steady = dc_gain(*faults)
        # A fault that the observer absorbs leaves only rounding errors behind.
        terms_in_state = abs(faults.state) + abs(gain) @ abs(faults.output)
        amplified = abs(jnp.linalg.inv(identity - closed)) @ terms_in_state
        scale = abs(C) @ amplified + abs(faults.output)
        steady = jnp.where(abs(steady) > 1e3 * jnp.finfo(steady.dtype).eps * scale, steady, 0)
        return cls(noise, threshold, absolute(dc_gain(E, F)).sum(axis=1), first, steady)

    def _smallest(self, margin: Array, effect: Array) -> Array:
        return _quotient(margin, absolute(effect)).min(axis=0)

    def detectable(self) -> Float[Array, " faults"]:
        """Any larger constant fault raises an alarm at every sample, after the transients."""
        return self._smallest((self.noise + self.threshold)[:, None], self.steady)

    def detectable_in_one_step(self) -> Float[Array, " faults"]:
        """Any larger fault raises an alarm at the first sample that it affects."""
        return self._smallest((self.noise + self.threshold)[:, None], self.first)

    def dc_estimate(self) -> Float[Array, " faults"]:
        """The thesis's figure from DC gains. It guarantees nothing, and may be far too small."""
        return self._smallest(2 * self.dc_noise[:, None], self.steady)

    def isolable(self, one_step: bool = False) -> Float[Array, "faults rivals"]:
        """Any larger constant fault cannot be taken for the rival at a constant size of up to 1."""
        effect = self.first if one_step else self.steady
        margin = (self.noise + self.threshold)[:, None] + absolute(effect)
        sizes = self._smallest(margin[:, None, :], effect[:, :, None])
        return jnp.where(jnp.eye(len(sizes), dtype=bool), 0, sizes)


def series_length(plant: Nominal, gain: Float[np.ndarray, "n outputs"]) -> int:
    """The number of terms after which the noise's series has all but converged under this gain."""
    decay = min(spectral_radius(plant.A - gain @ plant.C), 0.9995)
    return 64 + int(np.log(1e-10) / np.log(max(decay, 0.1)))


def default_faults(plant: Nominal) -> Faults:
    """A fault in each actuator and in each output's sensor."""
    return Faults.of(plant, plant.B, None, np.eye(len(plant.C)))
