"""Drawing zonotopes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from zonojax.errors import InputError
from zonojax.maths.sets.zonotope import Zonotope

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def zonotope(
    z: Zonotope, ax: "Axes | None" = None, *, dimensions: tuple[int, int] = (0, 1), **style: Any
) -> "Axes":
    """Draw a zonotope, or its projection on two `dimensions`. A set on a line is drawn along x.

    `style` goes to the outline's `Axes.plot`, and the inside takes its colour.

    Examples:
        >>> axes = zj.plot.zonotope(zj.Zonotope([0, 0], [[1, 0, 1], [0, 1, 1]]), color="green")
        >>> axes.figure.savefig("zonotope.pdf")
    """
    from matplotlib import pyplot

    n = len(z.center)
    if n > 1 and not (len(dimensions) == 2 and all(0 <= axis < n for axis in dimensions)):
        raise InputError(f"dimensions is {dimensions}. Give two of 0 to {n - 1}.")
    ax = pyplot.gca() if ax is None else ax
    rows = np.eye(2, 1) if n == 1 else np.eye(n)[list(dimensions)]
    corners = Zonotope(rows @ np.asarray(z.center), rows @ np.asarray(z.generators)).vertices()
    if len(corners) < 3:
        style = {"marker": "o", "markersize": 4} | style
    (outline,) = ax.plot(*np.vstack([corners, corners[:1]]).T, **style)
    ax.fill(*corners.T, color=outline.get_color(), alpha=0.12, linewidth=0)
    return ax
