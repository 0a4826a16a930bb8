"""Random extreme inputs: the baseline that a designed input has to beat."""

from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from zonojax.core.diagnosis.inputs import AbstractInputRule, Choice, Situation
from zonojax.core.systems.simulation import draw
from zonojax.core.truth.fault_course import NEVER
from zonojax.errors import InputError
from zonojax.maths.numerics.random import fold_in
from zonojax.maths.numerics.safe_gradients import divide
from zonojax.maths.sets.input_sets import Ball
from zonojax.size_limits import whole_number

T = TypeVar("T")
# No draw of the plant folds this number into a trial's key.
_STREAM = NEVER + 201


class RandomInput(AbstractInputRule):
    """A random extreme of the input set, drawn anew after each `hold` steps.

    It is the point that lies farthest along a random direction: any corner of a box with the same
    chance, a vertex of a polytope, or a point on a ball's rim. Each simulated trial has its own
    sequence. In a `Bank` or a `Monitor` the sequence follows from the `seed` alone.

    Examples:
        >>> method = zj.Method(input_rule=zj.RandomInput(hold=3))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    hold: Int[Array, ""]
    # The two words of its random key.
    words: UInt32[Array, " 2"]
    reads_excluded_modes: ClassVar[bool] = False

    def __init__(self, hold: int = 1, seed: int = 0) -> None:
        hold, seed = whole_number(hold, "hold", 1), whole_number(seed, "seed", 0)
        if seed >= 2**64:
            raise InputError("seed is too large. Give one below 2**64.")
        self.hold = np.array(min(hold, NEVER), np.int32)  # type: ignore[assignment]
        self.words = np.array(divmod(seed, 2**32), np.uint32)  # type: ignore[assignment]

    def __call__(self, situation: Situation) -> Choice:
        inputs = situation.problem.admissible_inputs()
        key = jax.random.wrap_key_data(jnp.asarray(self.words), impl="threefry2x32")
        key = fold_in(key, situation.step // self.hold)
        uniform = draw(key, {"direction": inputs.center.shape}, jnp.array(False))["direction"]
        direction = lax.erf_inv(uniform)
        if isinstance(inputs, Ball):
            return Choice(inputs.extreme(direction))
        # In shares of each input's range, no unit or offset changes the draw.
        vertices = jnp.asarray(inputs.vertices)
        shares = divide(vertices - vertices.min(axis=0), jnp.ptp(vertices, axis=0))
        return Choice(vertices[jnp.argmax((shares * direction).sum(axis=1))])


def for_trial(tree: T, key: PRNGKeyArray) -> T:
    """A bank or a rule, with this trial's key mixed into that of any `RandomInput` within it."""

    def is_random(node: object) -> bool:
        return isinstance(node, RandomInput)

    def keyed(node: object) -> object:
        if not isinstance(node, RandomInput):
            return node
        words = jax.random.key_data(fold_in(key, _STREAM)) ^ node.words
        return eqx.tree_at(lambda own: own.words, node, words)

    if not any(map(is_random, jax.tree.leaves(tree, is_random))):
        return tree
    return jax.tree.map(keyed, tree, is_leaf=is_random)
