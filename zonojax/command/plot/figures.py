"""What all figures share."""

import importlib
import re
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from zonojax.studies.parsing.writing import figure_format, replacing

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

# By name, since matplotlib is imported only when something is drawn.
Axes: TypeAlias = "matplotlib.axes.Axes"
Figure: TypeAlias = "matplotlib.figure.Figure"

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_DASHES = ("-", "--", ":", "-.")
MAX_PANELS = 8


def colour(index: int) -> str:
    """The colour of a method or a mode."""
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    """A colour, and dashes once the colours run out."""
    return {"color": colour(index), "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)]}


def literal(name: object) -> str:
    """A user's name as plain text: matplotlib reads $ as mathematics, and hides a leading _."""
    text = re.sub(r"[\x00-\x1f\x7f]", " ", str(name)).replace("$", r"\$")
    text = text if len(text) <= 40 else f"{text[:18]}…{text[-21:]}"
    return f" {text}" if text.startswith("_") else text


def import_in_background() -> threading.Thread:
    """Start importing matplotlib, which takes half a second, while XLA is at work."""
    thread = threading.Thread(target=importlib.import_module, args=["matplotlib.pyplot"])
    thread.start()
    return thread


def panels(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> tuple[Figure, np.ndarray]:
    """A figure with a grid of axes, each of this size in inches."""
    from matplotlib import pyplot

    size = (max(5.5, width * columns + 1), height * rows + 0.8)
    return pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **shared
    )


def shade(ax: Axes, x: ArrayLike, ends: Iterable, index: int, alpha: float, **options: Any) -> None:
    """Fill between a lower and an upper curve, in the colour of a method or a mode."""
    ax.fill_between(x, *ends, color=colour(index), alpha=alpha, linewidth=0, **options)


def with_legend(figure: Figure, title: str = "") -> Figure:
    """The figure, with this title above it and one legend for all its axes below."""
    if title:
        figure.suptitle(title, fontsize="medium")
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels())
    }
    inches_a_column = 0.7 + 0.08 * max(map(len, entries), default=0)
    columns = max(1, min(len(entries), int(figure.get_figwidth() / inches_a_column)))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write the figure, and close it."""
    from matplotlib import pyplot

    try:
        # Left to `savefig`, the layout would draw the whole figure once more.
        if (layout := figure.get_layout_engine()) is not None:
            figure.set_dpi(110)
            layout.execute(figure)
            figure.set_layout_engine(None)
        with replacing(path, "wb") as file:
            figure.savefig(file, format=figure_format(path), dpi=110)
    finally:
        pyplot.close(figure)
