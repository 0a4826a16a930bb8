"""How a model's numbers depend on unknowns θ, which each lie within ±1."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from zonojax.maths.numerics.pytrees import namespace
from zonojax.maths.numerics.safe_gradients import absolute

# By the name of a model's matrix, or "parameters" for those of its equations.
Terms = dict[str, Float[Array, "..."]]


def _weighted(weights: Float[Array, " p"], terms: Float[Array, "p ..."]) -> Float[Array, "..."]:
    return (weights.reshape(-1, *[1] * (terms.ndim - 1)) * terms).sum(axis=0)


class Tolerances(eqx.Module):
    """Each matrix is its centre + Σ θᵢ slopesᵢ + Σ θᵢ θⱼ curvatureᵢⱼ, give or take a rest.

    The model's interval holds all of that, and the rest is what these terms leave of its radius.
    So code that ignores them stays sound, and code that widens the interval widens the rest.
    Only sampling makes a curvature, which is symmetric.
    """

    slopes: Terms
    curvature: Terms

    @property
    def count(self) -> int:
        """The number of unknowns of one model."""
        name, slopes = next(iter(self.slopes.items()))
        return slopes.shape[-2 if name == "parameters" else -3]

    def spread(self, name: str) -> Float[Array, "..."]:
        """The part of an interval's radius that the unknowns explain."""
        spread = absolute(self.slopes[name]).sum(axis=0)
        if name in self.curvature:
            spread += absolute(self.curvature[name]).sum(axis=(0, 1))
        return spread

    def shift(self, name: str, at: Float[Array, " p"]) -> Float[Array, "..."]:
        """What these values of the unknowns add to the centre."""
        terms = self.slopes[name]
        if name in self.curvature:
            terms = terms + _weighted(at, self.curvature[name])
        return _weighted(at, terms)

    def slopes_at(self, name: str, at: Float[Array, " p"]) -> Float[Array, "p ..."]:
        """The derivatives of that shift."""
        if name not in self.curvature:
            return self.slopes[name]
        return self.slopes[name] + 2 * _weighted(at, self.curvature[name])

    def bend(self, name: str, radius: Float[Array, " p"]) -> Float[Array, "..."] | int:
        """How far the shift is from its tangent, within this radius of the tangent's point."""
        if name not in self.curvature:
            return 0
        return _weighted(radius, _weighted(radius, absolute(self.curvature[name])))


def with_equal_shapes(given: Sequence[Tolerances | None]) -> list[Tolerances]:
    """Several models' tolerances, padded with unknowns and terms that do nothing."""
    present = [own for own in given if own is not None]
    count = max(own.count for own in present)

    def padded(own: Tolerances | None, part: str, order: int) -> Terms:
        examples = {name: terms for one in present for name, terms in getattr(one, part).items()}
        found = {}
        for name, example in examples.items():
            nothing = np.zeros((0,) * order + example.shape[order:])
            terms = getattr(own, part, {}).get(name, nothing)
            widths = [(0, count - len(terms))] * order + [(0, 0)] * (terms.ndim - order)
            found[name] = namespace(terms).pad(terms, widths)
        return found

    return [Tolerances(padded(own, "slopes", 1), padded(own, "curvature", 2)) for own in given]
