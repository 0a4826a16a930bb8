"""Success against the values that the trials drew for their tolerances."""

import numpy as np
from jaxtyping import Float

from zonojax.command.plot.figures import Figure, line_style, literal, panels, shade, with_legend
from zonojax.command.plot.rates import goal_of, method_labels, shown_modes
from zonojax.errors import InputError
from zonojax.studies.trials.intervals import wilson_interval
from zonojax.studies.trials.results import Results
from zonojax.studies.trials.trial import Status

_BINS = 10
_COLUMNS = 4
_MOST_PANELS = 24


def _binned(results: Results) -> Float[np.ndarray, "injected names rows bins"]:
    """In equal bins of each range: the trials, their values' sum, and each method's successes."""
    outline = results.outline
    shape = len(outline.injected), len(outline.tolerances)
    sums = np.zeros((*shape, 2 + len(outline.methods), _BINS))
    inner = [np.linspace(low, high, _BINS + 1)[1:-1] for low, high in outline.tolerances.values()]
    for part in results.parts():
        values = part.tolerances(outline.trials)
        succeeded = np.isin(part.outcomes.status, (Status.ISOLATED, Status.DETECTED))
        for injected, name in np.ndindex(shape):
            has_it = ~np.isnan(values[:, injected, name])
            own = values[has_it, injected, name]
            bins = np.digitize(own, inner[name])
            weights = None, own, *succeeded[:, has_it, injected]
            sums[injected, name] += [np.bincount(bins, weight, _BINS) for weight in weights]
    return sums


def tolerances(results: Results) -> Figure:
    """The share of successes against each tolerance's drawn value, with 95% intervals.

    The trials of all cells are pooled in ten bins, each drawn at the mean of its values.

    Examples:
        >>> bounds = {"disturbance": 0.01, "noise": 0.01, "initial_set": 0.01}
        >>> plant = zj.Plant(zj.Interval([[0.8]], 0.05), 1, 1, steady=True, **bounds)
        >>> modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.97)]
        >>> results = zj.run(zj.Study(plant, modes, inputs=[1], methods=["kalman"]))
        >>> zj.plot.tolerances(results).savefig("tolerances.pdf")
    """
    outline = results.outline
    if not outline.tolerances:
        raise InputError("the trials drew no tolerances. Give the plant ranges, and steady = true.")
    sums, names = _binned(results), list(outline.tolerances)
    pairs = [
        (injected, name)
        for injected in shown_modes(results)
        for name in range(len(names))
        if sums[injected, name, 0].any()
    ]
    count = min(len(pairs), _MOST_PANELS)
    columns = max(1, min(count, len(names) if 1 < len(names) <= _COLUMNS else _COLUMNS))
    figure, grid = panels(max(1, -(-count // columns)), columns, 3.2, 2.6, sharey=True)
    for ax, (injected, name) in zip(grid.flat, pairs[:count]):
        own = sums[injected, name]
        trials, totals, *successes = own[:, own[0] > 0]
        means = totals / trials
        for method, (label, wins) in enumerate(zip(method_labels(results), successes)):
            ax.plot(
                means, wins / trials, marker="o", markersize=3, label=label, **line_style(method)
            )
            shade(ax, means, wilson_interval(wins, trials), method, 0.15)
        ax.set(title=literal(outline.injected[injected]), xlabel=literal(names[name]))
        ax.locator_params(axis="x", nbins=4)
    for ax in grid[:, 0]:
        ax.set(ylabel=f"share {goal_of(results)}", ylim=(-0.02, 1.02))
    for ax in grid.flat[count:]:
        ax.set_axis_off()
    return with_legend(figure, f"the first {count} of {len(pairs)}" if count < len(pairs) else "")
