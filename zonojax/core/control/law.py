"""A controller as the arrays that a loop runs."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from zonojax.maths.numerics.linear_algebra import matvec


def _row(rows: Float[Array, "steps width"], step: Int[Array, ""] | int) -> Float[Array, " width"]:
    """The row of a step. The last one is held."""
    return jnp.asarray(rows)[0 if len(rows) == 1 else jnp.minimum(step, len(rows) - 1)]


class Law(eqx.Module):
    """A controller in discrete time, with absolute inputs."""

    A: Float[Array, "c c"]
    B: Float[Array, "c outputs"]
    C: Float[Array, "inputs c"]
    D: Float[Array, "inputs outputs"]
    B_applied: Float[Array, "c inputs"]
    references: Float[Array, "steps outputs"]
    operating_input: Float[Array, " inputs"]
    first_state: PyTree
    function: Callable | None = eqx.field(default=None, static=True)
    # It has as many rows as the references.
    feedforward: Float[Array, "steps inputs"] | None = None

    def reference(self, step: Int[Array, ""] | int) -> Float[Array, " outputs"]:
        """The reference at a step."""
        return _row(self.references, step)

    def output(
        self, state: PyTree, error: Float[Array, " outputs"], step: Int[Array, ""] | int
    ) -> Float[Array, " inputs"]:
        """What the controller asks for at a step, before saturation."""
        base = self.operating_input
        if self.feedforward is not None:
            base = base + _row(self.feedforward, step)
        if self.function is None:
            return base + matvec(self.C, state) + matvec(self.D, error)
        return base + jnp.ravel(
            jnp.asarray(self.function(state[0], error, state[1])[1], error.dtype)
        )

    def next_state(self, state: PyTree, error: Array, input: Float[Array, " inputs"]) -> PyTree:
        """The state after this input has been applied."""
        if self.function is None:
            moved = matvec(self.A, state) + matvec(self.B, error)
            return moved + matvec(self.B_applied, input - self.operating_input)
        own = self.function(state[0], error, state[1])[0]
        return jax.tree.map(
            lambda new, old: jnp.asarray(new, old.dtype), own, state[0]
        ), input - self.operating_input
