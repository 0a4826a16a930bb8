"""The interface that all observers share."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from zonojax.core.gains.forecast import Context
from zonojax.core.systems.instant import Instant, reach
from zonojax.core.systems.model import with_columns
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.reduction import AbstractReduction
from zonojax.maths.sets.zonotope import Zonotope


class ObserverState(NamedTuple):
    """A set that holds the state, if the mode is right, and whatever else the observer keeps.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> first = zj.Instant(zj.Model.of(plant), np.ones(1), np.array([0.2]))
        >>> state = zj.Predictor().init(plant.initial_set, first, max_generators=8)
        >>> bool(state.estimate.contains([0.2]))
        True
    """

    estimate: Zonotope
    memory: PyTree = None


class Update(NamedTuple):
    """What an observer's step returns: its new state, the residual set, and the gain that it used.

    The residual set is the measurement less the predicted outputs. It holds 0 if the mode is right.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> observer, model = zj.Predictor(), zj.Model.of(plant)
        >>> now, after = (zj.Instant(model, np.ones(1), np.array([y])) for y in (0.2, 1.25))
        >>> update = observer.step(observer.init(plant.initial_set, now, 8), now, after)
        >>> bool(update.residual.contains([0]))
        True
    """

    state: ObserverState
    residual: Zonotope
    gain: Float[Array, "n outputs"]
    # True if the observer has already found 0 in the residual set.
    explained: Bool[Array, ""] | bool = False


class AbstractObserver(eqx.Module):
    """An observer that keeps a set around the state, for one mode. All observers subclass it.

    `init` and `step` work under `jit`, `vmap` and `grad`.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> observer, model = zj.Predictor(), zj.Model.of(plant)
        >>> now, after = (zj.Instant(model, np.ones(1), np.array([y])) for y in (0.2, 1.25))
        >>> update = observer.step(observer.init(plant.initial_set, now, 8), now, after)
        >>> isinstance(observer, zj.AbstractObserver), bool(update.residual.contains([0]))
        (True, True)
    """

    @property
    def shape_follows_data(self) -> bool:
        """Whether the generators depend on the outputs. If not, trials can share them."""
        return False

    @abc.abstractmethod
    def init(self, initial_set: Zonotope, first: Instant, max_generators: int) -> ObserverState:
        """The state at step 0. Every later state has the same shapes."""

    @abc.abstractmethod
    def step(
        self, state: ObserverState, now: Instant, after: Instant, context: Context = Context()
    ) -> Update:
        """Move from the instant `now` to the instant `after`, and give the latter's residual."""


class FactoredUpdate(NamedTuple):
    """An `Update` whose residual is still in factors."""

    state: ObserverState
    residual: Factored
    gain: Float[Array, "n outputs"]
    explained: Bool[Array, ""] | bool = False

    def written_out(self) -> Update:
        """The update as users' parts see it."""
        return Update(self.state, self.residual.written_out(), self.gain, self.explained)


class FactoredObserver(AbstractObserver):
    """An observer that can hand its residual to the kernels without writing it out."""

    @abc.abstractmethod
    def step_in_factors(
        self, state: ObserverState, now: Instant, after: Instant, context: Context
    ) -> FactoredUpdate:
        """`step`, with the residual in factors."""

    def step(
        self, state: ObserverState, now: Instant, after: Instant, context: Context = Context()
    ) -> Update:
        return self.step_in_factors(state, now, after, context).written_out()


def step_in_factors(
    observer: AbstractObserver, state: ObserverState, now: Instant, after: Instant, context: Context
) -> FactoredUpdate:
    """Any observer's step. A subclass's own `step` wins over the factors of its base."""
    if isinstance(observer, FactoredObserver) and type(observer).step is FactoredObserver.step:
        return observer.step_in_factors(state, now, after, context)
    update = observer.step(state, now, after, context)
    return FactoredUpdate(update.state, Factored.of(update.residual), *update[2:])


def fitted(zonotope: Zonotope, count: int, reduction: AbstractReduction) -> Zonotope:
    """An enclosure with exactly `count` generators."""
    zonotope = jax.tree.map(jnp.asarray, zonotope)
    return with_columns(zonotope.reduce(count, reduction), count)


def output_residual(estimate: Zonotope | Factored, instant: Instant) -> Factored:
    """The output less the set predicted for it, widened by the rounding errors."""
    estimate = Factored.of(estimate)
    measurement = instant.measurement(estimate)
    predicted = measurement.image(estimate).widened(measurement.rounding(reach(estimate)))
    return Factored(instant.output - predicted.center, predicted.factors)
