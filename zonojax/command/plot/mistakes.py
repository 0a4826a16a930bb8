"""Figures of what methods gain, against how often they are mistaken."""

from typing import TYPE_CHECKING, Any

import numpy as np

from zonojax.command.plot.figures import legend_below, line_style, literal, panels
from zonojax.command.plot.rates import method_labels, over_axes
from zonojax.errors import InputError
from zonojax.studies.trials.results import Results, pooled_ends

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _error_axis(axis: Any, set_scale: Any, trials: int) -> None:
    """A logarithmic axis that has a place for no errors at all."""
    set_scale("symlog", linthresh=10.0 ** np.floor(np.log10(1 / trials)), linscale=0.5)
    axis.set_label_text("share mistaken")


def trade_off(results: Results) -> "Figure":
    """Each method's share of successes against its share of mistakes, with 95% intervals.

    Methods such as `bayes:0.1` and `bayes:0.001` are joined into one curve, as their risk varies.

    Examples:
        >>> results = zj.run("four-tank", methods=["aafd"], trials=10)
        >>> zj.plot.trade_off(results).savefig("trade_off.pdf")
    """
    figure, ((ax,),) = panels(1, 1, 6.0, 4.2)
    families: dict[str, list[str]] = {}
    for name in results.outline.methods:
        family = name.partition(":")[0] if name in results.outline.statistical else name
        families.setdefault(family, []).append(name)
    for index, (family, names) in enumerate(families.items()):
        names = sorted(names, key=lambda name: (results.error_rate(name)[0], results.rate(name)))
        errors, low, high = np.transpose([results.error_rate(name) for name in names])
        rates, marker = (
            list(map(results.rate, names)),
            "o" if names[0] in results.outline.statistical else "s",
        )
        bars = np.abs([errors - low, high - errors]) * (
            results.outline.beyond_model or marker == "o"
        )
        ax.errorbar(
            errors,
            rates,
            xerr=bars,
            marker=marker,
            elinewidth=0.6,
            label=literal(family),
            **line_style(index),
        )
        for name, *at in zip(names, errors, rates):
            ax.annotate(
                name.removeprefix(family)[1:],
                at,
                (0, 5 if index % 2 == 0 else -11),
                ha="center",
                color=line_style(index)["color"],
                textcoords="offset points",
                fontsize="x-small",
            )
    _error_axis(ax.xaxis, ax.set_xscale, results.counts["trials"][0].sum())
    ax.set(ylabel="share of successes", ylim=(-0.02, 1.05))
    ax.set_xlim(left=-0.1 / results.counts["trials"][0].sum())
    legend_below(figure)
    return figure


def errors(results: Results) -> "Figure":
    """The shares of successes and mistakes against the grid's first axis, such as a noise scale.

    Examples:
        >>> results = zj.run("four-tank", methods=["aafd"], trials=10)
        >>> zj.plot.errors(results).savefig("errors.pdf")
    """
    axes, trials = over_axes(results, results.counts["trials"], 1)
    if not axes:
        raise InputError("the study has no axis with several values. Draw trade_off instead.")
    ((name, values),), trials = axes.items(), trials.sum(axis=1)
    figure, grid = panels(1, 2, 3.8, 3.0)

    def along_the_axis(counts: np.ndarray) -> np.ndarray:
        return over_axes(results, counts[:, None], 1)[1][:, 0]

    kinds = {"successes": results.successes, "mistaken": results.counts["mistaken"]}
    for ax, (kind, counts) in zip(grid[0], kinds.items()):
        counts = along_the_axis(counts.sum(axis=1))
        intervals = np.array(pooled_ends(results, kind, along_the_axis))
        for index, method in enumerate(method_labels(results)):
            style, shares = line_style(index), counts[index] / trials[index]
            ax.plot(values, shares, marker="o", markersize=3, label=method, **style)
            ends = intervals[:, index]
            ax.fill_between(values, *ends, color=style["color"], alpha=0.12, linewidth=0)
        ax.set_xlabel(literal(name))
    grid[0, 0].set(ylabel="share of successes", ylim=(-0.02, 1.02))
    _error_axis(grid[0, 1].yaxis, grid[0, 1].set_yscale, trials.max())
    grid[0, 1].set_ylim(-0.1 / trials.max(), 1.3)
    legend_below(figure)
    return figure
