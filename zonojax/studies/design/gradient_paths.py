"""The online gain rules' problems, solved by plain gradient descent instead, for comparison."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from zonojax.core.diagnosis.joint import TotalDegree
from zonojax.core.gains.exclusion import stacked_pair
from zonojax.core.gains.forecast import Forecast, Gain
from zonojax.core.gains.ratio import Ratio, StableBall
from zonojax.core.gains.stable_exclusion import ExclusionStableGain
from zonojax.maths.numerics.linear_algebra import eigh, inverse_root, right_inverse
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import absolute, divide, norm, root, unit
from zonojax.maths.sets.input_sets import Ball, InputSet
from zonojax.studies.design.descent import minimise

_STARTS = 8


def _starts(*shapes: tuple[int, ...]) -> list[Array]:
    keys = jax.random.split(jax.random.key(0), len(shapes))
    return [
        jax.random.normal(key, (_STARTS, *shape)) / jnp.prod(jnp.array(shape)) ** 0.5
        for key, shape in zip(keys, shapes)
    ]


def _in_unit_ball(free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A smooth map onto the unit ball, which frees an optimiser from the constraint."""
    return free * jnp.sinc(norm(free) / jnp.pi)


def _in_ball(ball: StableBall, free: Gain) -> Gain:
    return ball.center + ball.radius * _in_unit_ball(free) @ ball.shape


def least_f_radius(forecast: Forecast) -> Gain:
    """The gain that descent on the next set's squared F-radius finds: the Kalman gain."""
    size, Y = forecast.state.f_radius(), forecast.output_generators
    scale = divide(size, norm(Y))
    start = jnp.zeros((1, len(forecast.A), len(Y)), Y.dtype)
    return (
        scale
        * minimise(lambda gain: (forecast.corrected(scale * gain).f_radius() / size) ** 2, start)[0]
    )


def greatest_ratio(ratio: Ratio, ball: StableBall | None) -> Gain:
    """The gain that ascent on a ratio finds, within the ball if there is one."""
    scale = inverse_root(ratio.S, epsilon(ratio.S)) * divide(root(ratio.bottom), norm(ratio.T))
    # On a ball the ratio may have a second peak, across from the first. Mirrored starts find both.
    (draws,) = _starts(ratio.K.shape)
    starts = jnp.r_[draws, -draws]

    def ascended(gain: Callable[[Gain], Gain], starts: Array) -> Gain:
        return gain(minimise(lambda free: -jnp.log(ratio(gain(free))), starts)[0])

    if ball is None:
        # The tangent brings far gains, where the optimum may lie, within a few steps' reach.
        return ascended(lambda f: ratio.K + _in_unit_ball(f) @ scale / jnp.cos(norm(f)), starts)

    # With more sensors than states some axes are all but endless. Evenly sized steps would
    # leave them on the plateau at infinity, so they are shortened to the others' scale.
    lengths, axes = eigh(ball.radius * ball.shape)
    shares = jnp.minimum(1, divide(jnp.maximum(norm(scale), 10 * lengths[0]), lengths))

    def nearest(gain: Gain) -> Gain:
        inner = divide((gain - ball.center) @ axes, lengths)
        return unit(inner) * jnp.arcsin(jnp.minimum(norm(inner), 0.99)) / shares

    # The whole ball may lie on that plateau but for a narrow peak near the Kalman gain.
    starts = jnp.r_[starts, jax.vmap(nearest)(ratio.K + starts @ scale)]
    return ascended(lambda free: _in_ball(ball, free * shares @ axes.T), starts)


def greatest_total_degree(degree: TotalDegree, inputs: InputSet) -> tuple[Array, Array]:
    """The gains and the input that ascent on the total excluding degree finds."""

    def design(free: list[Array]) -> tuple[Array, Array]:
        if isinstance(inputs, Ball):
            u = inputs.center + inputs.radius * _in_unit_ball(free[1])
        else:
            u = unit(free[1]) ** 2 @ inputs.vertices
        return jax.vmap(_in_ball)(degree.balls, free[0]), u

    count = len(inputs.center) if isinstance(inputs, Ball) else len(inputs.vertices)
    starts = _starts(degree.balls.center.shape, (count,))
    return design(minimise(lambda free: -jnp.log(degree(*design(free))), starts, iterations=300)[0])


def greatest_gauge(forecast: Forecast, stable: ExclusionStableGain | None) -> Float[Array, ""]:
    """The best gauge over all gains, or all within the rule's bound, by ascent on w."""
    import optax

    generators, point = stacked_pair(forecast)
    outputs = len(forecast.C)
    whiten = inverse_root(generators @ generators.T, epsilon(point))

    def direction(free: list[Array]) -> Array:
        if stable is None:
            return jnp.concatenate(free) @ whiten
        A, C, next_C, _ = stable.in_coordinates(forecast)
        a = free[1] @ next_C
        nearest = a @ A @ right_inverse(C)
        room = root((stable.bound * norm(a)) ** 2 - norm(a @ A - nearest @ C) ** 2)
        return jnp.concatenate(
            [room * _in_unit_ball(free[0]) @ inverse_root(C @ C.T, epsilon(C)) - nearest, free[1]]
        )

    def loss(free: PyTree) -> Array:
        w = direction(free)
        return -divide(absolute(w @ point), absolute(w @ generators).sum())

    adam = optax.adam(optax.exponential_decay(0.1, 600, 1e-3))
    return -minimise(loss, _starts((outputs,), (outputs,)), adam, 600)[1]
