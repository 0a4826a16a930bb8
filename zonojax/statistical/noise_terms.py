"""The independent terms of a plant's noise, and a bound that their weighted sum seldom passes.

A user's law speaks of the noise's entries, and a model has generators. Those that move the same
entries form one term, as nothing says that they are independent. A term X within ±a, whose mean is
within ±βa, has log E exp(λX) <= ψ(λa, β). By Jensen's inequality that also holds for the effect of
an entry that varies within a sample, if it follows the law at each instant.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from zonojax.sets.zonotope import Zonotope


def _two_point(s: np.ndarray, bias: Any) -> np.ndarray:
    """log(cosh s + β sinh s)."""
    small = np.minimum(s, 1e-3)
    with np.errstate(divide="ignore"):
        large = np.logaddexp(s + np.log1p(bias), np.log1p(-bias) - s) - np.log(2)
    return np.where(s < 1e-3, bias * small + small**2 / 2, large)


def _uniform(s: np.ndarray, bias: Any) -> np.ndarray:
    """βs + log(sinh t / t), for t = (1 - β)s."""
    t = (1 - bias) * s
    safe = np.maximum(t, 1e-2)
    large = safe + np.log(-np.expm1(-2 * safe) / (2 * safe))
    return bias * s + np.where(t < 1e-2, t**2 / 6, large)


# The worst noise of a given mean is ±1. The worst that is symmetric and unimodal is uniform.
LAWS = {"zero-mean": _two_point, "unimodal": _uniform}


def threshold(
    sizes: Float[np.ndarray, "*count terms"], chance: float, law: str, biases: Any = 0.0
) -> Any:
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


class _Signal(NamedTuple):
    """The terms of one noise, in one step."""

    members: Bool[np.ndarray, "generators terms"]
    biases: Float[np.ndarray, " terms"]
    # Generators that sampling has added, for what all entries do as they vary within the sample.
    is_added: Bool[np.ndarray, " generators"]

    @classmethod
    def of(cls, bounds: Zonotope, count: int) -> "_Signal":
        center = np.asarray(bounds.center)
        generators = np.asarray(bounds.generators)
        generators = np.pad(generators, ((0, 0), (0, count - generators.shape[1])))
        moves = generators != 0
        is_added = ~moves.any(axis=0)
        if is_added.all():
            return cls(np.zeros((count, 1), bool), np.zeros(1), is_added)
        labels = scipy.sparse.csgraph.connected_components(moves.T @ moves)[1]
        members = labels[:, None] == np.unique(labels[~is_added])
        entries = moves @ members
        biases = [_bias(center[own], generators[own]) for own in entries.T]
        return cls(members, np.array(biases), is_added)

    def terms(self, effects: Float[np.ndarray, "*count steps generators"]) -> tuple[Any, Any]:
        """The terms' sizes and biases. As ψ is convex, what is added does most with the largest."""
        sizes = effects @ self.members
        added = effects @ self.is_added
        largest = sizes.argmax(axis=-1)[..., None] == np.arange(len(self.biases))
        biases = np.full_like(self.biases, self.biases.max()) if added.any() else self.biases
        return sizes + largest * added[..., None], biases


def independent_terms(
    effects: Float[np.ndarray, "*count steps generators"],
    bounds: Sequence[Zonotope],
    counts: Sequence[int],
) -> tuple[Float[np.ndarray, "*count terms"], Float[np.ndarray, " terms"]]:
    """The sizes and biases of all steps' terms, from each generator's effect.

    The noises have these `bounds` on their entries, and so many generators each in the model.
    """
    parts = np.split(np.abs(effects), np.cumsum(counts)[:-1], axis=-1)
    found = [_Signal.of(own, part.shape[-1]).terms(part) for own, part in zip(bounds, parts)]
    sizes, biases = (np.concatenate(column, axis=-1) for column in zip(*found))
    return sizes.reshape(*effects.shape[:-2], -1), np.tile(biases, effects.shape[-2])
