"""The independent terms of a plant's noise, and a bound that their weighted sum seldom passes.

A term X within ±a, whose mean is within ±βa, has log E exp(λX) <= ψ(λa, β). By Jensen's inequality
that also holds for the effect of an entry that varies within a sample, if it follows the law at
each instant.

A noise's entries may be what is independent, or the weights of its generators. As ψ is convex and
rises with a, Σψ is bounded in both cases by terms whose k largest add up to no less, for every k.
So it is by one term for them all, however they depend on each other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from zonojax.maths.sets.zonotope import Zonotope

Biases = Float[np.ndarray, " terms"] | float


def _two_point(s: np.ndarray, bias: Biases) -> np.ndarray:
    """log(cosh s + β sinh s)."""
    small = np.minimum(s, 1e-3)
    with np.errstate(divide="ignore"):
        large = np.logaddexp(s + np.log1p(bias), np.log1p(-bias) - s) - np.log(2)
    return np.where(s < 1e-3, bias * small + small**2 / 2, large)


def _uniform(s: np.ndarray, bias: Biases) -> np.ndarray:
    """βs + log(sinh t / t), for t = (1 - β)s."""
    t = (1 - bias) * s
    safe = np.maximum(t, 1e-2)
    large = safe + np.log(-np.expm1(-2 * safe) / (2 * safe))
    return bias * s + np.where(t < 1e-2, t**2 / 6, large)


# The worst noise of a given mean is ±1. The worst that is symmetric and unimodal is uniform.
LAWS = {"zero-mean": _two_point, "unimodal": _uniform}


def threshold(
    sizes: Float[np.ndarray, "*count terms"], chance: float, law: str, biases: Biases = 0.0
) -> Float[np.ndarray, "*count"] | float:
    """A t that the terms' sum passes with at most this chance. It is never more than their sum."""
    level = -np.log(chance)
    norm = np.linalg.norm(sizes, axis=-1) + 1e-300
    best = sizes.sum(axis=-1)
    for factor in np.geomspace(1, 60, 40):
        slope = factor * np.sqrt(2 * level) / norm
        exponent = LAWS[law](slope[..., None] * sizes, biases).sum(axis=-1)
        best = np.minimum(best, (exponent + level) / slope)
    return best


def _bias(center: np.ndarray, generators: np.ndarray) -> float:
    """β for one term's entries, whose mean is their centre or, if their bounds hold it, 0."""
    shares = np.abs(center) / np.abs(generators).sum(axis=1)
    shares = np.where(shares <= 1 + 1e-12, shares, 0)
    return float(min(shares[0], 1) if len(shares) == 1 else shares.any())


class _Group(NamedTuple):
    """Generators that are linked by the entries that they move."""

    members: Bool[np.ndarray, " generators"]
    # From the generators' effects to the entries'. None if the set is flat: all is one term then.
    to_entries: Float[np.ndarray, "members entries"] | None
    bias: float

    @classmethod
    def of(cls, center: np.ndarray, generators: np.ndarray, members: np.ndarray) -> "_Group":
        entries = generators[:, members].any(axis=1)
        own = generators[np.ix_(entries, members)]
        scaled = own / np.abs(own).sum(axis=1, keepdims=True)
        is_full = np.linalg.matrix_rank(scaled, tol=1e-6) == len(scaled)
        return cls(
            members, np.linalg.pinv(scaled) if is_full else None, _bias(center[entries], own)
        )

    def sizes(self, effects: Float[np.ndarray, "*count generators"], splits: bool) -> np.ndarray:
        """One term for each entry if it `splits` and that is the smaller spread, or else one."""
        own = effects[..., self.members]
        whole = np.abs(own).sum(axis=-1, keepdims=True)
        if self.to_entries is None or not splits:
            return whole
        by_entry = _largest_sums(own @ self.to_entries)
        count = by_entry.shape[-1]
        sums = np.maximum(by_entry, _largest_sums(own)[..., :count])
        # That of a set's box is no less than the whole. That of a stand-in for it may be.
        sums[..., -1:] = np.maximum(sums[..., -1:], whole)
        split = np.diff(sums, axis=-1, prepend=0)
        is_smaller = np.linalg.norm(split, axis=-1, keepdims=True) < whole
        return np.where(is_smaller, split, whole * (np.arange(count) == 0))


def _largest_sums(effects: np.ndarray) -> np.ndarray:
    """The sums of the k largest sizes, for each k."""
    return np.cumsum(-np.sort(-np.abs(effects), axis=-1), axis=-1)


def _terms(
    bounds: Zonotope, effects: Float[np.ndarray, "*count steps generators"]
) -> tuple[Float[np.ndarray, "*count steps terms"], Float[np.ndarray, " terms"]]:
    """The sizes and biases of one noise's terms in each step."""
    center = np.asarray(bounds.center)
    generators = np.asarray(bounds.generators)
    generators = np.pad(generators, ((0, 0), (0, effects.shape[-1] - generators.shape[1])))
    moves = generators != 0
    # Sampling adds generators, for what all entries do as they vary within the sample.
    is_added = ~moves.any(axis=0)
    added = np.abs(effects[..., is_added]).sum(axis=-1, keepdims=True)
    if is_added.all():
        return added, np.zeros(1)
    labels = scipy.sparse.csgraph.connected_components(moves.T @ moves)[1]
    groups = [_Group.of(center, generators, labels == own) for own in np.unique(labels[~is_added])]
    parts = [group.sizes(effects, splits=not added.any()) for group in groups]
    sizes = np.concatenate(parts, axis=-1)
    biases = np.repeat([group.bias for group in groups], [part.shape[-1] for part in parts])
    if added.any():
        biases = np.full_like(biases, biases.max())
    # What is added does most with the largest term.
    is_largest = sizes.argmax(axis=-1)[..., None] == np.arange(len(biases))
    return sizes + is_largest * added, biases


def independent_terms(
    effects: Float[np.ndarray, "*count steps generators"],
    bounds: Sequence[Zonotope],
    counts: Sequence[int],
) -> tuple[Float[np.ndarray, "*count terms"], Float[np.ndarray, " terms"]]:
    """The sizes and biases of all steps' terms, from each generator's effect.

    The noises have these `bounds` on their entries, and so many generators each in the model.
    """
    parts = np.split(effects, np.cumsum(counts)[:-1], axis=-1)
    found = [_terms(own, part) for own, part in zip(bounds, parts)]
    sizes, biases = (np.concatenate(column, axis=-1) for column in zip(*found))
    return sizes.reshape(*effects.shape[:-2], -1), np.tile(biases, effects.shape[-2])
