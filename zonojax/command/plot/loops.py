"""Figures of closed loops: the price of each method, and one trial within its limits."""

from collections.abc import Iterable

import numpy as np

from zonojax.command.plot.figures import MAX_PANELS, Axes, Figure, colour, panels, with_legend
from zonojax.command.plot.rates import method_labels
from zonojax.command.plot.trials import over_steps
from zonojax.core.control.limits import FAR, signal_names
from zonojax.errors import InputError
from zonojax.studies.trials.replay import Replay
from zonojax.studies.trials.results import Results, pooled_ends


def costs(results: Results) -> Figure:
    """Each method's share of successes against its mean input energy and tracking loss.

    A cross marks a method that broke a limit.

    Examples:
        >>> results = zj.run("four-tank", methods=["aafd"], trials=10)
        >>> zj.plot.costs(results).savefig("costs.pdf")
    """
    prices = ["energy", "tracking_loss", *(["score"] if results.outline.scored else [])]
    figure, grid = panels(1, len(prices), 3.4, 3.0, sharey=True)
    intervals = np.array(pooled_ends(results, "successes", lambda counts: counts.sum(axis=1)))
    for index, (method, name) in enumerate(zip(results.outline.methods, method_labels(results))):
        rate, broken = results.rate(method), int(results.counts["violations"][index].sum())
        ends = intervals[:, index]
        label = f"{name}: {broken:,} broke a limit" if broken > 0 else name
        errors = np.abs(ends - rate)[:, None]
        marker = "X" if broken > 0 else "o"
        for ax, price in zip(grid[0], prices):
            mean = results.mean(price, method)
            ax.errorbar(mean, rate, errors, fmt=marker, color=colour(index), label=label)
            ax.set(xlabel=f"mean {price.replace('_', ' ')} up to the verdict", ylim=(-0.04, 1.04))
    grid[0, 0].set_ylabel("share of successes")
    return with_legend(figure)


def _draw_ends(ax: Axes, ends: Iterable, label: str) -> None:
    for end in ends:
        if abs(end) < FAR / 2:
            ax.axhline(end, color=colour(1), linestyle="--", linewidth=1, label=label)


def closed_loop(trial: Replay) -> Figure:
    """The true signals within their limits, and each applied input with the probe in it.

    Examples:
        >>> zj.plot.closed_loop(zj.replay("tanks-under-pi", "passive")).savefig("loop.pdf")
    """
    if (loop := trial.loop) is None:
        raise InputError("this study has no controller and no limits. Show sets or states instead.")
    trace = trial.trace
    signals, outputs = np.c_[trace.true_outputs, trace.states], trace.outputs.shape[1]
    limits = np.full((2, signals.shape[1]), FAR) if loop.limits is None else np.asarray(loop.limits)
    limited = np.flatnonzero((np.abs(limits) < FAR / 2).any(axis=0))
    shown = (limited if len(limited) else np.arange(outputs))[: MAX_PANELS // 2]
    inputs, steps = min(trace.inputs.shape[1], MAX_PANELS // 2), np.arange(len(signals))
    figure, grid = panels(len(shown) + inputs, 1, 6.0, 1.4, sharex=True)
    references = np.asarray(loop.law.references)[np.minimum(steps, len(loop.law.references) - 1)]
    for ax, index in zip(grid[:, 0], shown):
        ax.plot(steps, signals[:, index], "k.-", markersize=3, label="true value")
        if index < outputs:
            ax.plot(steps, references[:, index], ":", color="0.5", label="reference")
        _draw_ends(ax, limits[:, index], "limit")
        ax.set_ylabel(signal_names(outputs, trace.states.shape[1])[index])
    for index, ax in enumerate(grid[len(shown) :, 0]):
        applied = trace.inputs[:, index]
        alone = applied - np.asarray(trace.probes)[:, index]
        ax.stairs(
            applied, steps, baseline=alone, fill=True, color=colour(0), alpha=0.25, label="probe"
        )
        ax.stairs(applied, steps, baseline=None, color=colour(0), label="applied input")
        if loop.bounds is not None:
            _draw_ends(ax, (loop.bounds.lower[index], loop.bounds.upper[index]), "limit")
        ax.use_sticky_edges = False
        ax.set_ylabel(f"input {index + 1}")
    for ax in grid[:, 0]:
        ax.axvline(trial.last_step, color=colour(2), linewidth=1, label="verdict")
    return over_steps(figure, trial)
