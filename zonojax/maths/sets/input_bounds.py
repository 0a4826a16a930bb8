"""An input set as inequalities, by which an input is saturated or found to be outside."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zonojax.maths.numerics.linear_algebra import matvec
from zonojax.maths.numerics.pytrees import namespace
from zonojax.maths.numerics.safe_gradients import larger, norm
from zonojax.maths.sets.input_sets import Ball, InputSet

_MOST_INPUTS_FOR_FACETS = 8


class InputBounds(NamedTuple):
    """The u in a box with facets (u - center) <= 1 and, for a ball, |u - center| <= radius."""

    lower: Float[Array, " inputs"]
    upper: Float[Array, " inputs"]
    center: Float[Array, " inputs"]
    facets: Float[Array, "count inputs"]
    radius: Float[Array, ""] | None

    @classmethod
    def of(cls, inputs: InputSet) -> "InputBounds":
        """A polytope that is flat, or has very many inputs, gets only the box around it."""
        center: Any = namespace(inputs).asarray(inputs.center, float)
        facets: Any = np.zeros((0, len(center)))
        if isinstance(inputs, Ball):
            radius = inputs.radius
            return cls(center - radius, center + radius, center, facets, radius)
        lower, upper = inputs.vertices.min(axis=0), inputs.vertices.max(axis=0)
        if 1 < len(center) <= _MOST_INPUTS_FOR_FACETS and not inputs.is_box:
            facets = _facets(np.asarray(inputs.vertices - center))
        return cls(lower, upper, center, facets, None)  # type: ignore[arg-type]

    def _gauge(self, u: Float[Array, " inputs"]) -> Float[Array, ""]:
        if self.radius is not None:
            return norm(u - self.center) / (self.radius + jnp.finfo(u.dtype).tiny)
        return matvec(self.facets, u - self.center).max(initial=0)

    def saturated(self, u: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
        """Clipped to a box. For another set it is drawn towards the centre."""
        if self.radius is None:
            u = jnp.clip(u, self.lower, self.upper)
            if not self.facets.size:
                return u
        gauge = self._gauge(u)
        return jnp.where(gauge > 1, self.center + (u - self.center) / larger(gauge, 1), u)

    def excludes(self, u: Float[Array, " inputs"]) -> Bool[Array, ""]:
        """Whether the input is outside by more than rounding."""
        slack = 1e-6 * jnp.maximum(jnp.abs(self.lower), jnp.abs(self.upper))
        outside = ((u < self.lower - slack) | (u > self.upper + slack)).any()
        if self.radius is None and not self.facets.size:
            return outside
        return outside | (self._gauge(u) > 1 + 1e-4)


def _facets(vertices: Float[np.ndarray, "count inputs"]) -> Float[np.ndarray, "facets inputs"]:
    from scipy.spatial import ConvexHull, QhullError

    units = np.abs(vertices).max(axis=0) + 1e-300
    try:
        planes = np.unique(ConvexHull(vertices / units).equations.round(12), axis=0)
    except QhullError:
        return vertices[:0]
    return planes[:, :-1] / -planes[:, -1:] / units
