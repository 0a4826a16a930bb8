"""The interface of tests, and the tests of one residual.

A test gives a margin: a checked lower bound on the scale at which the mode would explain the data.
A margin above 1 excludes the mode.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PyTree

from zonojax.core.diagnosis.inputs import AbstractInputRule
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.gains.forecast import Context, scheduled
from zonojax.core.observers.interface import AbstractObserver, Update
from zonojax.core.systems.instant import Instant
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.numerics.pytrees import all_finite
from zonojax.maths.numerics.safe_gradients import largest
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.gauge import checked_bound, gauge_bounds, verdict_bound, with_gradient
from zonojax.maths.sets.zonotope import Zonotope


class Evidence(NamedTuple):
    """What a test is shown of one mode's step from `now` to `after`.

    Attributes:
        update: what the observer's step returned.
        estimate: the observer's set at `now`.
        now, after, context: the two `Instant`s, and the `Context`.
        factors: the update's residual, and the same set in factors, which the kernels take.

    Examples:
        >>> def misses_the_hull(evidence: zj.Evidence):
        ...     return (abs(evidence.residual.center) > evidence.residual.radius).any()
    """

    update: Update
    estimate: Zonotope
    now: Instant
    after: Instant
    context: Context
    factors: tuple[Zonotope, Factored] | None = None

    @property
    def residual(self) -> Zonotope:
        """The set that holds 0 if the mode is right."""
        return self.update.residual


class Test(eqx.Module):
    """What every test has, whether it looks at one mode or at all."""

    # Whether the true mode can never be rejected while the model's bounds hold.
    is_certain: ClassVar[bool]

    def check_premises(self, observer: AbstractObserver, input_rule: AbstractInputRule) -> None:
        """Raise an `InputError` if its verdicts do not hold with these other parts."""

    def recorded(self, memory: PyTree, step: Int[Array, ""]) -> PyTree:
        """What a trace keeps of the memory at this step."""
        return memory


class AbstractTest(Test):
    """Decides whether a mode is ruled out. Subclass it and write `__call__`.

    It returns a margin, and a margin above 1 rules the mode out. The guarantee rests on this part:
    the margin must come from `checked_bound` or `gauge_bounds`, or be NaN if the numbers broke
    down.

    Examples:
        >>> class FirstOutput(zj.AbstractTest):
        ...     def __call__(self, evidence, memory, precise):
        ...         generators, center = evidence.residual.generators, evidence.residual.center
        ...         return zj.checked_bound(generators, center, jnp.eye(len(center))[0]), memory
        >>> method = zj.Method(test=FirstOutput())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    is_certain: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(
        self, evidence: Evidence, memory: PyTree, precise: bool
    ) -> tuple[Float[Array, ""], PyTree]:
        """The margin and the next memory. Unless `precise`, only its side of 1 matters."""

    def init(self, initial_set: Zonotope, estimate: Zonotope, first: Instant, steps: int) -> PyTree:
        """The memory at step 0, for a run of `steps` steps."""
        return None

    def for_verdicts(self, problem: Problem) -> "AbstractTest":
        """A quicker test with the same verdicts, for a run in which nothing is `precise`."""
        return self


def gauge_margin(
    residual: Zonotope | Factored,
    needed: Needed,
    precise: bool,
    slack: Float[Array, " n"] | None = None,
) -> Float[Array, ""]:
    """The gauge of 0 in the residual set, from below. If `precise`, it has a gradient."""
    factored, r = Factored.of(residual), residual.center
    if not precise:
        margin = verdict_bound(factored.factors, r, slack, needed)
        return jnp.where(factored.is_finite, margin, jnp.nan)
    G = factored.factors.written_out()
    bounds = gauge_bounds(G, r, slack=slack, needed=needed)
    return jnp.where(all_finite((G, r)), with_gradient(bounds.lower, bounds, G, r), jnp.nan)


def direction_margin(
    residual: Zonotope, directions: Float[Array, "count n"], slack: Float[Array, " n"] | None = None
) -> Float[Array, ""]:
    """The best bound that any of the directions proves."""
    margin = largest(checked_bound(residual.generators, residual.center, directions, slack))
    return jnp.where(all_finite(residual), margin, jnp.nan)


class GaugeTest(AbstractTest):
    """The exact test of one step: does the residual set hold 0?

    It solves a linear programme wherever cheaper bounds do not decide.

    Examples:
        >>> method = zj.Method(test=zj.GaugeTest())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    def __call__(
        self, evidence: Evidence, memory: None, precise: bool
    ) -> tuple[Float[Array, ""], None]:
        needed = evidence.context.needed
        if not precise:
            needed &= jnp.logical_not(evidence.update.explained)
        residual: Zonotope | Factored = evidence.residual
        # A test that calls this one may have replaced the update.
        if evidence.factors is not None and evidence.factors[0] is residual:
            residual = evidence.factors[1]
        return gauge_margin(residual, needed, precise), None


class HullTest(AbstractTest):
    """Tests each output against its own thresholds. It is cheaper than `GaugeTest`, and weaker.

    Examples:
        >>> method = zj.Method(test=zj.HullTest())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    def __call__(
        self, evidence: Evidence, memory: None, precise: bool
    ) -> tuple[Float[Array, ""], None]:
        center = evidence.residual.center
        return direction_margin(evidence.residual, jnp.eye(len(center), dtype=center.dtype)), None


class DirectionTest(AbstractTest):
    """Tests the residual along given directions, one in each row, with no linear programme.

    Leading axes may give each mode, and then each step, directions of its own.

    Examples:
        >>> method = zj.Method(test=zj.DirectionTest(np.eye(4)))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    directions: Float[Array, "*modes_and_steps count outputs"]

    def __init__(self, directions: ArrayLike) -> None:
        self.directions = as_real(directions, "directions")

    def __call__(
        self, evidence: Evidence, memory: None, precise: bool
    ) -> tuple[Float[Array, ""], None]:
        return direction_margin(
            evidence.residual, scheduled(self.directions, 2, evidence.context)
        ), None
