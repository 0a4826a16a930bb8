"""One Gaussian Kalman filter for each mode, with its normalised innovations.

Each generator of the model counts as an independent variable: the noise's with the given variance,
and all others as uniform. For a fault that may start late, the fault modes' filters are fed from
the first mode's, as in the interacting multiple model of Blom and Bar-Shalom.

Tolerances are further states, with the variance of a uniform law: an extended Kalman filter. A
filter's state is x, then the tolerances θ, and then a steady fault's sizes.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.core.diagnosis.bank_tests import BankEvidence
from zonojax.core.diagnosis.problem import UNIFORM_VARIANCE, Problem
from zonojax.core.diagnosis.stacking import equations_of, is_noise, with_sizes, with_unknowns
from zonojax.core.systems.instant import Inclusion, Instant
from zonojax.core.systems.lifting import Lifted
from zonojax.maths.numerics.linear_algebra import matmul, matvec
from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.numerics.safe_gradients import root
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


class Filters(NamedTuple):
    """Each mode's prediction of the state, and the log of its likelihood times its prior."""

    means: Float[Array, "modes n"]
    covariances: Float[Array, "modes n n"]
    weights: Float[Array, " modes"]


class Innovations(NamedTuple):
    """For one output of each mode: its squared, whitened innovation, and its log-likelihood."""

    squares: Float[Array, " modes"]
    likelihoods: Float[Array, " modes"]


def _eliminated(joint: Array, errors: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """Condition a Gaussian on its first entries, one by one, given their errors.

    Returns the others' covariance and errors, the sum of squares, and the log of the determinant.
    """
    floors = 4 * epsilon(joint) * jnp.diagonal(joint) + smallest(joint) ** 0.5
    squares = logs = jnp.zeros((), joint.dtype)
    for floor in floors[:count]:
        pivot = jnp.maximum(joint[0, 0], floor)
        gain = joint[1:, 0] / pivot
        squares, logs = squares + errors[0] ** 2 / pivot, logs + jnp.log(pivot)
        joint, errors = joint[1:, 1:] - jnp.outer(gain, joint[0, 1:]), errors[1:] - gain * errors[0]
    return joint, errors, squares, logs


def _linearised(mean: Array, covariance: Array, at: Instant) -> tuple[Inclusion, Inclusion]:
    """The map to the output and the step, about the filter's mean."""
    n, tolerances = at.model.sizes[0], at.model.tolerances
    size = n if tolerances is None else n + tolerances.count
    point = Zonotope(mean[:size], jnp.zeros((size, 1), mean.dtype))
    if tolerances is None:
        return at.measurement(point), at.transition(point)
    # A product of two errors counts as noise. Over this box, it gets its own variance.
    variances = jnp.diagonal(covariance)[:size]
    radius = root(variances / UNIFORM_VARIANCE**0.5)
    # The equations may mean nothing beyond the tolerances' bounds.
    room = jnp.maximum(1 - radius[n:], 0)
    center = jnp.r_[mean[:n], jnp.clip(mean[n:size], -room, room)]
    lifted = Lifted(at, point, Interval(center, radius))
    return lifted.measurement(), lifted.transition()


def _joint(mean: Array, covariance: Array, at: Instant, variance: Array, moves: bool) -> tuple:
    """The covariance of the output and the next state, and their means, less the output."""
    sensing, moving = _linearised(mean, covariance, at)
    n = len(moving.matrix)
    equations = equations_of(at, sensing, moving)
    offsets = jnp.concatenate(
        [sensing.spread.center - at.output, moving.spread.center, 0 * mean[n:]]
    )
    if not moves:
        equations, offsets = equations[:, : len(at.output)], offsets[: len(at.output)]
    maps, columns = equations[: len(mean)], equations[len(mean) :]
    variances = jnp.where(is_noise(at.model, sensing, len(columns)), variance, UNIFORM_VARIANCE)
    weighted = jnp.vstack([matmul(covariance, maps), variances[:, None] * columns])
    return matmul(equations.T, weighted), matvec(maps.T, mean) + offsets


def _innovations(filters: Filters, at: Instant, variance: Array) -> Innovations:
    def of_mode(mean: Array, covariance: Array, at: Instant) -> Innovations:
        count = len(at.output)
        joint, errors = _joint(mean, covariance, at, variance, moves=False)
        _, _, squares, logs = _eliminated(joint, errors, count)
        return Innovations(squares, -(squares + logs + count * np.log(2 * np.pi).item()) / 2)

    return jax.vmap(of_mode)(filters.means, filters.covariances, at)


def _as_told(problem: Problem, at: Instant) -> Instant:
    """The modes' instants, with the noise's true size if a study has given it."""
    if problem.three_sigmas is None:
        return at

    def generators(own: Instant) -> tuple[Array, Array]:
        return own.model.disturbance.generators, own.model.noise.generators

    return eqx.tree_at(generators, at, tuple(map(jnp.asarray, problem.three_sigmas)))


def hazard(problem: Problem) -> float:
    """The chance in each step that a late fault begins; 0 if it is there from the start."""
    return 0.0 if problem.covers is None else 1 / (problem.steps + 1)


def begin(problem: Problem, first: Instant, variance: Array) -> tuple[Filters, Innovations]:
    """The filters at step 0, and their innovations at its output."""
    tolerances = problem.models.tolerances
    start = with_unknowns(problem.initial_set, 0 if tolerances is None else tolerances.count)
    start, count = with_sizes(start, problem.models), len(problem.names)
    covariance = UNIFORM_VARIANCE * matmul(start.generators, start.generators.T)
    priors = np.zeros(count, covariance.dtype)
    if chance := hazard(problem):
        priors[:] = np.log(np.r_[1 - chance, np.full(count - 1, chance / (count - 1))])
    means, covariances = jnp.tile(start.center, (count, 1)), jnp.tile(covariance, (count, 1, 1))
    filters = Filters(means, covariances, jnp.asarray(priors))
    found = _innovations(filters, _as_told(problem, first), variance)
    return filters._replace(weights=filters.weights + found.likelihoods), found


def _with_new_onsets(filters: Filters, chance: Array) -> Filters:
    """Each fault mode takes its share of the first mode's weight, and of its prediction."""
    means, covariances, weights = filters
    inflow = weights[0] + jnp.log(chance / (len(weights) - 1))
    share = jax.nn.sigmoid(inflow - weights).at[0].set(0)[:, None]
    apart = means[0] - means
    scatter = (share * (1 - share) * apart)[:, :, None] * apart[:, None]
    covariances += share[:, :, None] * (covariances[0] - covariances) + scatter
    weights = jnp.logaddexp(weights, inflow).at[0].set(weights[0] + jnp.log1p(-chance))
    return Filters(means + share * apart, covariances, weights)


def advance(
    filters: Filters, evidence: BankEvidence, variance: Array
) -> tuple[Filters, Innovations]:
    """The filters one step on, and their innovations at the new output."""

    def predict(mean: Array, covariance: Array, now: Instant) -> tuple[Array, Array]:
        joint, errors = _joint(mean, covariance, now, variance, moves=True)
        covariance, mean, _, _ = _eliminated(joint, errors, len(now.output))
        return mean, (covariance + covariance.T) / 2

    now, after = (_as_told(evidence.problem, at) for at in (evidence.now, evidence.after))
    filters = Filters(*jax.vmap(predict)(*filters[:2], now), filters.weights)
    if chance := hazard(evidence.problem):
        # Once the first mode is rejected, the fault has begun.
        filters = _with_new_onsets(
            filters, (chance * evidence.alive[0]).astype(filters.means.dtype)
        )
    found = _innovations(filters, after, variance)
    return filters._replace(weights=filters.weights + found.likelihoods), found
