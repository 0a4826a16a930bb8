"""The usual statistical tests on a bank of Kalman filters.

Each rejects the true mode with a chance of at most its risk in a whole trial, if the noise is
Gaussian with the variance that it assumes. For a fault that starts late, that is exact only for
false alarms, since the fault modes' filters then merge all onsets into one.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.diagnosis.bank_tests import AbstractBankTest, BankEvidence
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.statistical import kalman_bank
from zonojax.core.statistical.kalman_bank import Filters
from zonojax.core.systems.instant import Instant
from zonojax.errors import InputError

# For a late fault, chi-square also looks at the last output, and at the last so many.
_RECENT = 8
Margins = Float[Array, " modes"]


def checked_risk(risk: float) -> float:
    """The risk, if it is one."""
    if not 0 < risk < 1:
        raise InputError(f"risk is {risk}. Give a chance between 0 and 1, such as 1e-3.")
    return risk


def _waiting(evidence: BankEvidence) -> Bool[Array, " modes"]:
    """The fault modes that may yet begin. Nothing can speak against them before the alarm."""
    is_late = evidence.problem.covers is not None
    return (jnp.arange(len(evidence.alive)) > 0) & evidence.alive[0] & is_late


def _settings(problem: Problem, variance: float | None, threshold: Any) -> tuple[Any, Any]:
    return np.asarray(variance or problem.noise_variance, float), np.asarray(threshold, float)


class BayesTest(AbstractBankTest):
    """A statistical test on Kalman filters, which rejects a mode far less likely than the rest.

    That is, once their mean likelihood is 1 / risk times its own. By Ville's inequality, that
    bounds the error over all steps together.

    Examples:
        >>> def method(problem):
        ...     return zj.Method(test=zj.BayesTest.of(problem, risk=0.01))
        >>> study = zj.load_study("who-wins").replace(methods={"mine": method})
    """

    variance: Float[Array, ""]
    threshold: Float[Array, ""]

    @classmethod
    def of(cls, problem: Problem, risk: float = 1e-3, variance: float | None = None) -> "BayesTest":
        """The test, for noise whose variance is this share of its bound's square."""
        if len(problem.names) < 2:
            raise InputError("bayes compares modes, and only one is watched. Use chi-square.")
        return cls(*_settings(problem, variance, -math.log(checked_risk(risk))))

    def init(self, problem: Problem, first: Instant) -> Filters:
        return kalman_bank.begin(problem, first, self.variance)[0]

    def __call__(self, evidence: BankEvidence, memory: Filters) -> tuple[Margins, Filters]:
        filters = kalman_bank.advance(memory, evidence, self.variance)[0]
        count = len(evidence.alive)
        ratios = filters.weights - filters.weights[:, None]
        against = jax.nn.logsumexp(jnp.where(np.eye(count, dtype=bool), -jnp.inf, ratios), axis=1)
        if chance := kalman_bank.hazard(evidence.problem):
            # The weights hold the priors. That of "no fault yet" is taken out again.
            against = against.at[0].set(
                jnp.logaddexp(against[0], 0) + (evidence.step + 2) * math.log1p(-chance)
            )
            is_waiting = _waiting(evidence) & (against[0] <= self.threshold)
            return jnp.where(is_waiting, 0, against / self.threshold), filters
        return (against - math.log(count - 1)) / self.threshold, filters


class CusumTest(AbstractBankTest):
    """A statistical test: Page's cumulative sum of log-likelihood ratios, for each pair of modes.

    It rejects a mode once another has been far likelier over the last few steps, for any number of
    them.

    Examples:
        >>> def method(problem):
        ...     return zj.Method(test=zj.CusumTest.of(problem, risk=0.01))
        >>> study = zj.load_study("who-wins").replace(methods={"mine": method})
    """

    variance: Float[Array, ""]
    threshold: Float[Array, ""]

    @classmethod
    def of(cls, problem: Problem, risk: float = 1e-3, variance: float | None = None) -> "CusumTest":
        """The test. The risk is shared among the other modes and the stretches' first steps."""
        if len(problem.names) < 2:
            raise InputError("cusum compares modes, and only one is watched. Use chi-square.")
        chances = (len(problem.names) - 1) * (problem.steps + 1)
        return cls(*_settings(problem, variance, math.log(chances / checked_risk(risk))))

    def init(self, problem: Problem, first: Instant) -> tuple[Filters, Float[Array, "modes modes"]]:
        filters, found = kalman_bank.begin(problem, first, self.variance)
        return filters, jnp.maximum(found.likelihoods - found.likelihoods[:, None], 0)

    def __call__(self, evidence: BankEvidence, memory: tuple) -> tuple[Margins, tuple]:
        filters, found = kalman_bank.advance(memory[0], evidence, self.variance)
        sums = jnp.maximum(memory[1] + found.likelihoods - found.likelihoods[:, None], 0)
        sums = jnp.where(_waiting(evidence)[:, None], 0, sums)
        return sums.max(axis=1) / self.threshold, (filters, sums)


class _Squares(NamedTuple):
    filters: Filters
    # The sum over so many outputs, and the latest terms.
    totals: Float[Array, " modes"]
    counts: Int[Array, " modes"]
    recent: Float[Array, "recent modes"]


class ChiSquareTest(AbstractBankTest):
    """A statistical test that rejects a mode whose Kalman filter errs more than chance allows.

    Examples:
        >>> def method(problem):
        ...     return zj.Method(test=zj.ChiSquareTest.of(problem, risk=0.01))
        >>> study = zj.load_study("who-wins").replace(methods={"mine": method})
    """

    variance: Float[Array, ""]
    # By the number of outputs in the sum, from 0.
    thresholds: Float[Array, " counts"]

    @classmethod
    def of(
        cls, problem: Problem, risk: float = 1e-3, variance: float | None = None
    ) -> "ChiSquareTest":
        """The test. The risk is shared among the steps, and among the sums at each."""
        each = checked_risk(risk) / problem.steps / (1 if problem.covers is None else 3)
        degrees = problem.models.sizes[2] * np.maximum(
            np.arange(max(problem.steps + 1, _RECENT) + 1), 1
        )
        return cls(*_settings(problem, variance, scipy.special.chdtri(degrees, each)))

    def init(self, problem: Problem, first: Instant) -> _Squares:
        filters, (squares, _) = kalman_bank.begin(problem, first, self.variance)
        recent = jnp.zeros((0 if problem.covers is None else _RECENT, len(squares)), squares.dtype)
        return _Squares(filters, squares, jnp.ones(len(squares), jnp.int32), recent)

    def __call__(self, evidence: BankEvidence, memory: _Squares) -> tuple[Margins, _Squares]:
        filters, (squares, _) = kalman_bank.advance(memory.filters, evidence, self.variance)
        recent, waiting = jnp.vstack([squares, memory.recent])[:-1], _waiting(evidence)
        sums = (
            jnp.where(waiting, 0, part)
            for part in (memory.totals + squares, memory.counts + 1, recent)
        )
        memory = _Squares(filters, *sums)
        # Past the problem's steps there is no threshold, and a NaN keeps the mode.
        margins = memory.totals / jnp.asarray(self.thresholds).at[memory.counts].get(mode="fill")
        for length in (1, _RECENT) if len(recent) else ():
            margins = jnp.maximum(
                margins, memory.recent[:length].sum(axis=0) / self.thresholds[length]
            )
        return margins, memory
