"""Figures of what methods gain, against how often they are mistaken."""

from collections.abc import Callable

import numpy as np

from zonojax.command.plot.figures import (
    Figure,
    colour,
    line_style,
    literal,
    panels,
    shade,
    with_legend,
)
from zonojax.command.plot.rates import along_axis, method_labels, over_axes
from zonojax.errors import InputError
from zonojax.studies.trials.results import Results, pooled_ends


def _error_axis(set_scale: Callable, set_label: Callable, trials: int) -> None:
    """A logarithmic axis that has a place for no errors at all."""
    set_scale("symlog", linthresh=10.0 ** np.floor(np.log10(1 / trials)), linscale=0.5)
    set_label("share mistaken")


def trade_off(results: Results) -> Figure:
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
        rates = list(map(results.rate, names))
        is_statistical = names[0] in results.outline.statistical
        has_bars = results.outline.beyond_model or is_statistical
        bars = np.abs([errors - low, high - errors]) * has_bars
        style = line_style(index) | {"marker": "o" if is_statistical else "s"}
        ax.errorbar(errors, rates, xerr=bars, elinewidth=0.6, label=literal(family), **style)
        for name, *at in zip(names, errors, rates):
            ax.annotate(
                name.removeprefix(family)[1:],
                at,
                (0, 5 if index % 2 == 0 else -11),
                ha="center",
                color=colour(index),
                textcoords="offset points",
                fontsize="x-small",
            )
    _error_axis(ax.set_xscale, ax.set_xlabel, results.counts["trials"][0].sum())
    ax.set(ylabel="share of successes", ylim=(-0.02, 1.05))
    ax.set_xlim(left=-0.1 / results.counts["trials"][0].sum())
    return with_legend(figure)


def errors(results: Results) -> Figure:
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
            shares = counts[index] / trials[index]
            ax.plot(values, shares, marker="o", markersize=3, label=method, **line_style(index))
            shade(ax, values, intervals[:, index], index, 0.12)
        along_axis(ax, name, values)
    grid[0, 0].set(ylabel="share of successes", ylim=(-0.02, 1.02))
    _error_axis(grid[0, 1].set_yscale, grid[0, 1].set_ylabel, trials.max())
    grid[0, 1].set_ylim(-0.1 / trials.max(), 1.3)
    return with_legend(figure)
