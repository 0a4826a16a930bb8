"""Figures of a study's results and of tuning."""

import numpy as np
from jaxtyping import Float, Real

from zonojax.command.plot.figures import (
    MAX_PANELS,
    Axes,
    Figure,
    colour,
    line_style,
    literal,
    panels,
    shade,
    with_legend,
)
from zonojax.studies.design.training import HeldOut
from zonojax.studies.trials.intervals import wilson_interval
from zonojax.studies.trials.results import Results


def shown_modes(results: Results) -> list[int]:
    """The injected modes that can succeed: a healthy plant has nothing to detect."""
    able = list(filter(results.outline.can_succeed, range(len(results.outline.injected))))
    return (able or [0])[:MAX_PANELS]


def goal_of(results: Results) -> str:
    """What counts as a success, in words."""
    ends = {results.outline.ends_at_alarm[i] for i in shown_modes(results)}
    return "isolated or detected" if len(ends) > 1 else "detected" if True in ends else "isolated"


def method_labels(results: Results) -> list[str]:
    """Each method's name in a figure, which says so if its verdicts are not certain."""
    statistical = results.outline.statistical
    return [
        f"{literal(name)} (statistical)" if name in statistical else literal(name)
        for name in results.outline.methods
    ]


def over_axes(
    results: Results, counts: np.ndarray, kept: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The first axes that have several values, sorted, and the counts summed over the others."""
    grid = results.outline.grid
    counts = counts.reshape(*counts.shape[:2], *map(len, grid.values()))
    names = [name for name, values in grid.items() if len(values) > 1][:kept]
    counts = counts.sum(axis=tuple(2 + i for i, name in enumerate(grid) if name not in names))
    for axis, name in enumerate(names):
        counts = np.take(counts, np.argsort(grid[name]), axis=2 + axis)
    return {name: np.sort(grid[name]) for name in names}, counts


def along_axis(ax: Axes, name: str, values: Real[np.ndarray, " values"]) -> None:
    """Make x a grid's axis with these sorted values. Orders such as 4, 8, 16 get a log scale."""

    def widest_gap(places: np.ndarray) -> float:
        return np.diff(places).max() / np.ptp(places)

    ax.set_xlabel(literal(name))
    if 0 < 8 * values[0] <= values[-1] and widest_gap(np.log(values)) < widest_gap(values):
        ticks = values[:: -(-len(values) // 7)]
        ax.set_xscale("log")
        ax.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    else:
        ax.locator_params(axis="x", nbins=6, integer=not (values % 1).any())


def success_maps(results: Results) -> Figure:
    """The share of successes over the grid: maps for two axes, curves for one, and bars for none.

    Further axes are averaged over.

    Examples:
        >>> results = zj.run("four-tank", methods=["aafd"], trials=10)
        >>> zj.plot.success_maps(results).savefig("success_maps.pdf")
    """
    axes, successes = over_axes(results, results.successes, 2)
    trials = over_axes(results, results.counts["trials"], 2)[1]
    shown = shown_modes(results)
    methods = method_labels(results)
    rates, label = successes / trials, f"share {goal_of(results)}"
    if len(axes) == 2:
        figure, grid = panels(len(shown), len(methods), 2.7, 2.5, sharex=True, sharey=True)
        for (row, method), ax in np.ndenumerate(grid):
            image = ax.imshow(
                rates[method, shown[row]].T,
                vmin=0,
                vmax=1,
                origin="lower",
                aspect="auto",
                interpolation="nearest",
            )
            names = methods[method], literal(results.outline.injected[shown[row]])
            title = f"{names[0]}\n{names[1]}: {rates[method, shown[row]].mean():.1%}"
            # Without `y`, matplotlib measures the ticks again whenever it needs the title's place.
            ax.set_title(title, fontsize="medium", y=1)
            for axis, (name, values) in zip((ax.xaxis, ax.yaxis), axes.items()):
                ticks = range(0, len(values), -(-len(values) // 5))
                axis.set_ticks(ticks, [f"{values[tick]:.3g}" for tick in ticks])
                axis.set_label_text(literal(name))
            ax.label_outer()
        figure.colorbar(image, ax=grid, label=label, shrink=0.85)
        return figure
    figure, grid = panels(
        1, len(shown), 3.8, 3.0 if axes else 0.6 + 0.35 * len(methods), sharey=True
    )
    low, high = wilson_interval(successes, trials)
    for ax, injected in zip(grid[0], shown):
        ax.set_title(literal(results.outline.injected[injected]))
        for method, name in enumerate(methods):
            at, style = (method, injected), line_style(method)
            for axis, values in axes.items():
                ax.plot(values, rates[at], marker="o", markersize=3, label=name, **style)
                shade(ax, values, (low[at], high[at]), method, 0.15)
                ax.set(ylabel=label, ylim=(-0.02, 1.02))
                along_axis(ax, axis, values)
            if not axes:
                errors = np.abs([[rates[at] - low[at]], [high[at] - rates[at]]])
                ax.barh(-method, rates[at], xerr=errors, color=colour(method))
        if not axes:
            ax.set(xlabel=label, xlim=(0, 1), yticks=-np.arange(len(methods)), yticklabels=methods)
        ax.label_outer()
    return with_legend(figure) if axes else figure


def steps(results: Results) -> Figure:
    """The share of trials that have succeeded, against the step.

    Examples:
        >>> results = zj.run("four-tank", methods=["aafd"], trials=10)
        >>> zj.plot.steps(results).savefig("steps.pdf")
    """
    shown, outline = shown_modes(results), results.outline
    figure, grid = panels(1, len(shown), 3.8, 3.0, sharey=True)
    shares = results.by_step.cumsum(axis=2) / results.counts["trials"].sum(axis=2, keepdims=True)
    for ax, injected in zip(grid[0], shown):
        for method, (name, share) in enumerate(zip(method_labels(results), shares[:, injected])):
            ax.step(range(len(share)), share, where="post", label=name, **line_style(method))
        ax.set(
            title=literal(outline.injected[injected]),
            xlabel="step",
            ylabel=f"share {goal_of(results)}",
            ylim=(-0.02, 1.02),
        )
        ax.locator_params(axis="x", integer=True)
        ax.label_outer()
    return with_legend(figure)


def delays(results: Results) -> Figure:
    """The mean detection delay and the false alarms, against the grid's first axis.

    Examples:
        >>> results = zj.run("two-tank", methods=["kalman"], trials=10)
        >>> zj.plot.delays(results).savefig("delays.pdf")
    """
    outline, shown = results.outline, shown_modes(results)
    axes = over_axes(results, results.counts["trials"], 1)[0]
    counts = {name: over_axes(results, values, 1)[1] for name, values in results.counts.items()}
    name, values = next(iter(axes.items()), ("", None))
    figure, grid = panels(1, len(shown) + 1, 3.4, 3.0)
    delay = counts["delay_sum"] / np.where(counts["detected"] > 0, counts["detected"], np.nan)
    curves = [(outline.injected[i], "mean delay, in steps", delay[:, i]) for i in shown]
    labels = method_labels(results)
    curves.append(("all trials", "false alarms", counts["false_alarms"].sum(axis=1)))
    for ax, (title, label, heights) in zip(grid[0], curves):
        for method, (height, legend) in enumerate(zip(heights, labels)):
            place = [method] if values is None else values
            style = line_style(method)
            ax.plot(place, np.ravel(height), marker="o", markersize=4, label=legend, **style)
        top = max(1.0, np.nan_to_num(heights).max())
        ax.set(title=literal(title), ylabel=label, ylim=(-0.04 * top, 1.08 * top))
        if values is None:
            ax.set_xticks([])
        else:
            along_axis(ax, name, values)
    return with_legend(figure)


def loss(losses: Float[np.ndarray, "iterations starts"], held_out: HeldOut | None = None) -> Figure:
    """Each start's loss during tuning, with its running mean, and any `held_out` rate of success.

    Examples:
        >>> losses = np.linspace([1.0, 0.9], [0.2, 0.3], 50)  # In place of zj.tune(study).losses.
        >>> zj.plot.loss(losses).savefig("loss.pdf")
    """
    figure, (axes,) = panels(1, 1, 5.0, 3.0) if held_out is None else panels(1, 2, 3.5, 3.0)
    ax = axes[0]
    span = max(1, len(losses) // 12)
    for start, values in enumerate(np.transpose(losses)):
        ax.plot(values, alpha=0.2, linewidth=0.6, **line_style(start))
        means = np.convolve(values, np.ones(span) / span, "valid")
        middles = np.arange(len(means)) + (span - 1) / 2
        ax.plot(middles, means, label=f"start {start + 1}", **line_style(start))
    ax.set(xlabel="iteration", ylabel="loss on the batch")
    if held_out is not None:
        for start, rates in enumerate(held_out.rates.T):
            axes[1].plot(held_out.iterations, rates, marker="o", **line_style(start))
        axes[1].set(xlabel="iteration", ylabel="success on held-out trials")
    return with_legend(figure)
