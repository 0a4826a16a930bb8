"""Figures of one replayed trial."""

import itertools

import numpy as np
from jaxtyping import Array

from zonojax.command.plot.figures import (
    MAX_PANELS,
    Figure,
    colour,
    literal,
    panels,
    shade,
    with_legend,
)
from zonojax.command.plot.sets import zonotope
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.studies.trials.replay import Replay


def _title(trial: Replay) -> str:
    """The method, the fault and how the trial ended."""
    ending = f"{trial.status.name.lower()} at step {trial.last_step}"
    ending += "" if trial.is_certain else ", not certain"
    return f"{literal(trial.method)}, {literal(trial.injected)} injected: {ending}"


def over_steps(figure: Figure, trial: Replay) -> Figure:
    """The finished figure of panels that stand above each other, along the trial's steps."""
    figure.axes[-1].set_xlabel("step")
    figure.axes[-1].locator_params(axis="x", integer=True)
    return with_legend(figure, _title(trial))


def _clearest_pair(residuals: list[Zonotope], outputs: int) -> tuple[int, int]:
    """The two outputs in whose plane the excluded modes miss the measurement by most."""

    def planar_gauge(residual: Zonotope, pair: np.ndarray) -> float:
        generators = residual.generators[pair]
        normals = generators[::-1].T * np.array([1, -1])
        supports = np.abs(normals @ generators).sum(axis=1) + 1e-300
        return float((np.abs(normals @ residual.center[pair]) / supports).max())

    def clearness(pair: tuple[int, int]) -> float:
        return sum(min(1.2, planar_gauge(residual, np.array(pair))) for residual in residuals)

    return max(itertools.combinations(range(min(outputs, 12)), 2), key=clearness)


def replay(trial: Replay) -> Figure:
    """Each remaining mode's output set with the measurement, at the steps that decided the trial.

    Dashes mark a mode that is ruled out, even where the drawn set holds the measurement. That can
    happen with more than two outputs, or with a test over several steps.

    Examples:
        >>> zj.plot.replay(zj.replay("four-tank", "aafd")).savefig("sets.pdf")
    """
    trace, outputs = trial.trace, trial.trace.outputs.shape[1]
    # Where a reading is missing, there is no plane to draw.
    if outputs == 1 or np.isnan(trace.outputs[1 : trial.last_step + 1]).any():
        centers = trace.outputs[1:, None] - trace.residuals.center
        return _over_time(trial, "output", trace.outputs[1:], centers, trace.residuals.radius)
    excluded = trace.alive[:-1] & ~trace.alive[1:]
    deciding = [int(step) for step in np.flatnonzero(excluded.any(axis=1))[::-1]]
    steps = sorted(
        list(dict.fromkeys([trial.last_step - 1, *deciding, *range(trial.last_step)[::-1]]))[:4]
    )

    def residual(step: int, mode: int) -> Zonotope | None:
        center = trace.residuals.center[step, mode]
        generators = trace.residuals.generators[step, mode]
        finite = np.isfinite(generators.sum() + center.sum())
        return Zonotope(center, generators) if trace.alive[step, mode] and finite else None

    pair = _clearest_pair(
        [found for at in np.argwhere(excluded) if (found := residual(*at))], outputs
    )
    figure, grid = panels(1, len(steps), 3.0, 3.2)
    for ax, step in zip(grid[0], steps):
        measured = trace.outputs[step + 1]
        for mode, name in enumerate(trial.modes):
            if (found := residual(step, mode)) is not None:
                out = excluded[step, mode]
                zonotope(
                    -found + measured,
                    ax,
                    dimensions=pair,
                    color=colour(mode),
                    linestyle="--" if out else "-",
                    label=f"{literal(name)}, excluded" if out else literal(name),
                )
        ax.plot(*measured[np.array(pair)], "k*", markersize=10, label="measurement")
        ax.set(title=f"step {step + 1}", xlabel=f"output {pair[0] + 1}")
        ax.locator_params(nbins=4)
    grid[0, 0].set_ylabel(f"output {pair[1] + 1}")
    return with_legend(
        figure, _title(trial) + (f"\nprojected from {outputs} outputs" if outputs > 2 else "")
    )


def _over_time(
    trial: Replay, kind: str, truth: Array | None, centers: Array | np.ndarray, radii: Array
) -> Figure:
    """Each live mode's bounds around a signal. Arrays end at the last step; `truth` may be None."""
    trace = trial.trace
    steps = np.arange(len(trace.alive))[-len(centers) :]
    tested = (
        np.vstack([trace.alive[:1], trace.alive[:-1]])[steps] & (steps <= trial.last_step)[:, None]
    )
    # The truth has no delay lines, which come last among the states.
    count = (centers if truth is None else truth).shape[-1]
    figure, grid = panels(min(count, MAX_PANELS), 1, 6.0, 1.7, sharex=True)
    for index, ax in enumerate(grid[:, 0]):
        for mode, name in enumerate(trial.modes):
            at, live = (tested[:, mode], mode, index), steps[tested[:, mode]]
            middle = 0 * centers[at] if truth is None else centers[at]
            style = {"color": colour(mode), "linewidth": 1}
            lower = middle - radii[at]
            upper = middle + radii[at]
            label = f"{literal(name)}: {'threshold' if truth is None else 'bounds'}"
            shade(ax, live, (lower, upper), mode, 0.15)
            ax.plot(live, lower, marker="_", **style)
            ax.plot(live, upper, marker="_", label=label, **style)
            if truth is None:
                ax.plot(live, centers[at], ".:", label=f"{literal(name)}: residual", **style)
        if truth is not None:
            ran = steps <= trial.last_step
            ax.plot(steps[ran], truth[ran, index], "k.-", markersize=3, label=f"true {kind}")
        if 0 < trace.outcome.onset <= trial.last_step:
            ax.axvline(
                trace.outcome.onset, color="0.4", linestyle="--", linewidth=1, label="fault starts"
            )
        ax.set_ylabel(f"{kind} {index + 1}")
    return over_steps(figure, trial)


def state_bounds(trial: Replay, window: bool = False) -> Figure:
    """The true state within each remaining mode's bounds, from its observer or from its `window`.

    Examples:
        >>> zj.plot.state_bounds(zj.replay("four-tank", "aafd")).savefig("states.pdf")
    """
    if window:
        lower, upper = trial.window_bounds()
        return _over_time(
            trial, "state", trial.trace.states, (lower + upper) / 2, (upper - lower) / 2
        )
    estimates = trial.trace.estimates
    return _over_time(trial, "state", trial.trace.states, estimates.center, estimates.radius)


def residuals(trial: Replay) -> Figure:
    """Each remaining mode's residual and its thresholds over time.

    The exact test takes all outputs together, so it may raise an alarm within the thresholds.

    Examples:
        >>> zj.plot.residuals(zj.replay("four-tank", "aafd")).savefig("residuals.pdf")
    """
    sets = trial.trace.residuals
    is_missing = np.isnan(trial.trace.outputs[1:, None])
    return _over_time(
        trial, "residual", None, np.where(is_missing, np.nan, sets.center), sets.radius
    )
