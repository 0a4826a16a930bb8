"""The gain that maximises a ratio of two quadratics: a signal's size over the noise's.

The excluding degree, the detection-optimal gain of LPV plants and the FD-ZKF are all this problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.core.gains.forecast import Gain
from zonojax.maths.numerics.linear_algebra import eigh, gram_inverse, inverse_root, right_inverse
from zonojax.maths.numerics.pytrees import all_finite
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide, root
from zonojax.maths.sets.trust_region import maximise_diagonal

# About 6 are usual. With more sensors than states the ball is very long, and takes about 20.
_MAX_ROUNDS = 60


class StableBall(NamedTuple):
    """The gains with |A - LC|²_F <= 1 - margin: `center + Z @ shape` for |Z|_F <= radius."""

    center: Gain
    shape: Float[Array, "outputs outputs"]
    radius: Float[Array, ""]

    @classmethod
    def of(
        cls, A: Float[Array, "n n"], C: Float[Array, "outputs n"], margin: float
    ) -> "StableBall":
        """The ball. If the constraint is empty, its only point is the gain that comes nearest."""
        center = A @ right_inverse(C)
        # Along outputs that C does not reach, only the floor bounds the gain.
        shape = inverse_root(C @ C.T, epsilon(C) ** 0.6)
        return cls(center, shape, root(1 - margin - ((A - center @ C) ** 2).sum()))


class Ratio(NamedTuple):
    """|R - T (L - K) Y|² / (|T (L - K) S^½|² + bottom), as a function of the gain L.

    K is the Kalman gain, at which the noise is least, and S the innovation's Gram matrix.
    """

    K: Gain
    S: Float[Array, "outputs outputs"]
    T: Float[Array, "rows n"]
    R: Float[Array, "rows signals"]
    Y: Float[Array, "outputs signals"]
    bottom: Float[Array, ""]

    def signal(self, gain: Gain) -> Float[Array, "rows signals"]:
        """The matrix whose squared norm is the numerator."""
        return self.R - self.T @ (gain - self.K) @ self.Y

    def noise(self, gain: Gain) -> Float[Array, ""]:
        """The denominator."""
        change = self.T @ (gain - self.K)
        return self.bottom + ((change @ self.S) * change).sum()

    def __call__(self, gain: Gain) -> Float[Array, ""]:
        return divide((self.signal(gain) ** 2).sum(), self.noise(gain))

    def best(self) -> Gain:
        """The global maximiser, or K if the supremum lies at an infinite gain."""
        pull = right_inverse(self.T) @ self.R @ self.Y.T

        def stationary(level: Float[Array, ""]) -> Gain:
            return self.K - pull @ gram_inverse(level * self.S - self.Y @ self.Y.T)

        level, pole = lax.stop_gradient(self)._maximum()
        # At the maximum the ratio is stationary in the gain, so this round gives exact gradients.
        gain = stationary(self(stationary(level)))
        return jnp.where(
            (level > pole * (1 + epsilon(level) ** 0.5)) & all_finite(gain), gain, self.K
        )

    def _maximum(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The maximum, and the limit at infinite gains. The pencil is an arrowhead matrix."""
        whitened = inverse_root(self.S, epsilon(self.S)) @ self.Y
        poles, axes = eigh(whitened @ whitened.T)
        movable = self.T @ right_inverse(self.T) @ self.R
        arms = root(divide(((movable @ whitened.T @ axes) ** 2).sum(axis=0), self.bottom))
        corner = divide((self.R**2).sum(), self.bottom)
        arrowhead = jnp.block([[jnp.diag(poles), arms[:, None]], [arms[None], corner[None, None]]])
        return jnp.linalg.eigvalsh(arrowhead)[-1], poles[-1]

    def best_by_eigenvector(self) -> Gain:
        """`best`, from the full pencil's top eigenvector. Its cost is (n·outputs)³."""
        rows = self.T.T @ self.T
        pull = (self.T.T @ self.R @ self.Y.T).reshape(-1, 1)
        top = jnp.block(
            [[jnp.kron(rows, self.Y @ self.Y.T), -pull], [-pull.T, (self.R**2).sum()[None, None]]]
        )
        bottom = jnp.block(
            [[jnp.kron(rows, self.S), 0 * pull], [0 * pull.T, self.bottom[None, None]]]
        )
        whiten = inverse_root(bottom, epsilon(bottom))
        vector = eigh(whiten @ top @ whiten)[1][:, -1]
        finite, vector = abs(vector[-1]) > epsilon(vector) ** 0.5, whiten @ vector
        return self.K + jnp.where(finite, divide(vector[:-1], vector[-1]), 0).reshape(self.K.shape)

    def improved(self, level: Float[Array, ""], ball: StableBall) -> Gain:
        """Dinkelbach's step: the maximiser of numerator - level·denominator over the ball."""
        row_weights, row_axes = eigh(self.T.T @ self.T)
        bends, axes = eigh(ball.shape @ (self.Y @ self.Y.T - level * self.S) @ ball.shape)
        change = self.T @ (ball.center - self.K)
        slope = -self.T.T @ (self.signal(ball.center) @ self.Y.T + level * change @ self.S)
        # Rows that T does not see must stay put, so rounding may not give them a curvature.
        seen = row_weights > 16 * epsilon(bends) * row_weights[-1]
        slope = seen[:, None] * (row_axes.T @ slope @ ball.shape @ axes)
        step = maximise_diagonal(jnp.outer(seen * row_weights, bends), slope, ball.radius)
        return ball.center + row_axes @ step @ axes.T @ ball.shape

    def best_within(self, ball: StableBall) -> Gain:
        """The global maximiser over the ball."""
        fixed, fixed_ball = lax.stop_gradient((self, ball))

        def rising(state: tuple) -> Bool[Array, ""]:
            rounds, before, level, _ = state
            return (rounds < _MAX_ROUNDS) & (level > before * (1 + epsilon(level) ** 0.6))

        def improve(state: tuple) -> tuple:
            rounds, _, level, _ = state
            gain = fixed.improved(level, fixed_ball)
            return rounds + 1, level, fixed(gain), gain

        level = fixed(fixed_ball.center)
        gain = lax.while_loop(rising, improve, (0, -1 + 0 * level, level, fixed_ball.center))[-1]
        # Gradients pass through this last round alone, as the loop's count is not fixed.
        return self.improved(self(gain), ball)
