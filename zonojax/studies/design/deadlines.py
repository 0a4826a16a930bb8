"""The exact window test for descent, which pays for a gradient at a few steps alone."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from zonojax.core.diagnosis.residual_tests import AbstractTest, Evidence
from zonojax.core.diagnosis.window import LastInstants, Window, WindowTest
from zonojax.core.diagnosis.window_margins import exact_margin
from zonojax.core.systems.instant import Instant
from zonojax.maths.sets.zonotope import Zonotope


def even_steps(steps: int, most: int) -> Int[np.ndarray, " count"]:
    """Up to so many steps, counted from 0, that are evenly spread and end with the last."""
    count = min(steps, most)
    return np.arange(1, count + 1) * steps // count - 1


class ExactAtDeadlines(AbstractTest):
    """The window's verdict at every step, and its exact margin at the `deadlines`.

    The margin of a whole history never falls, so the last one says whether a mode was excluded.
    """

    test: WindowTest
    deadlines: tuple[int, ...] = eqx.field(static=True)

    def init(self, initial_set: Zonotope, estimate: Zonotope, first: Instant, steps: int) -> Window:
        return self.test.init(initial_set, estimate, first, steps)

    def recorded(self, memory: Window, step: Int[Array, ""]) -> LastInstants:
        return self.test.recorded(memory, step)

    def __call__(
        self, evidence: Evidence, memory: Window, precise: bool
    ) -> tuple[Float[Array, ""], Window]:
        step = evidence.context.step
        verdict, checked = self.test(evidence, lax.stop_gradient(memory), False)
        window = WindowTest.slide(memory, evidence)
        window = window._replace(witness=checked.witness, explained=checked.explained)
        margin = lax.cond(
            jnp.any(step == jnp.array(self.deadlines)),
            lambda: exact_margin(window.in_order(step + 1), evidence.context.needed),
            lambda: verdict,
        )
        return margin, window
