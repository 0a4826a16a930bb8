"""Solves a short window with its generators written out, which takes few and wide operations."""

import functools

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool

from zonojax.maths.kernels import solvers
from zonojax.maths.kernels.ring import CLEARLY, Finding, Ring, reproduces, tolerance
from zonojax.maths.kernels.weighted_fits import ROUGH_GAP, Solve, Unknowns, search
from zonojax.maths.numerics.linear_algebra import gram_inverse, matmul, matvec
from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.runtime.devices import on_cpu

# An accelerator waits for the slowest of a batch, so it soon leaves those to a later rung.
_QUICK_ROUNDS_ON_CPU, _QUICK_ROUNDS = 6, 3
# About how much of a batch is still open in an iteration of the careful solver.
_OPEN_SHARE = 1 / 3


def _traced(
    ring: Ring, direction: Array, unknowns: Unknowns, within: Array, refuted: Array
) -> Finding:
    """The finding for a direction, and for unknowns that may be `within` their bounds."""
    states, misses = ring.trajectory(unknowns, unroll=not on_cpu())
    multipliers, _ = ring.pulled_back(direction, unroll=not on_cpu())
    return Finding(multipliers, states, within & reproduces(ring, misses, unknowns), refuted)


def _solver(generators: Array, point: Array, weights: Unknowns) -> Solve:
    gram = matmul(generators * weights, generators.T)
    gram += jnp.diag(4 * epsilon(gram) * jnp.diagonal(gram) + smallest(gram) ** 0.5)
    if len(gram) <= 8:
        inverse = functools.partial(matvec, gram_inverse(gram, epsilon(gram)))
    else:
        inverse = functools.partial(cho_solve, cho_factor(gram, lower=True))

    def solve(means: Unknowns, share: Array | float) -> tuple[Array, Unknowns, Array]:
        direction = inverse(share * point - (generators * means).sum(axis=1))
        return direction, (direction[:, None] * generators).sum(axis=0), (direction * point).sum()

    return solve


def solve_quickly(ring: Ring, whole: Bool[Array, ""]) -> Finding:
    """A few rounds, which settle most windows. The ring is in order."""
    generators, point = ring.written_out(unroll=not on_cpu())
    slack = ring.data[:, 1, : ring.outputs].ravel()
    solver = functools.partial(_solver, generators, point)
    rounds = _QUICK_ROUNDS_ON_CPU if on_cpu() else _QUICK_ROUNDS
    last, within = search(solver, slack, generators.shape[1], whole, True, rounds)
    return _traced(ring, last.multipliers, last.unknowns, within, last.proved > CLEARLY)


def solve_carefully(ring: Ring, needed: Bool[Array, ""], verdict_only: bool) -> Finding:
    """To the end, also for a set that is flat or badly conditioned. The ring is in order."""
    generators, point = ring.written_out(unroll=not on_cpu())
    slack = ring.data[:, 1, : ring.outputs].ravel()
    gap = tolerance(point) if verdict_only else ROUGH_GAP
    direction, unknowns = solvers.direction_and_unknowns(
        needed, generators, point, slack, verdict_only, gap, _OPEN_SHARE
    )
    within = (jnp.abs(unknowns) <= 1 + tolerance(point)).all()
    return _traced(ring, direction, unknowns, within, ~within)
