"""The figures of diagnosed and of fitted logs."""

import numpy as np

from zonojax.command.plot.figures import (
    MAX_PANELS,
    Axes,
    Figure,
    colour,
    literal,
    panels,
    shade,
    with_legend,
)
from zonojax.command.plot.relations import signal_map, tightness
from zonojax.logs.fitting.fit_report import Fit
from zonojax.logs.monitoring.diagnosis_report import Diagnosis

_MAX_POINTS = 3000
_MARKS = {"outlier": (4, ":"), "fault": (1, "-"), "recovery": (2, "--")}


def _frame(ax: Axes, measured: np.ndarray, widths: np.ndarray) -> None:
    """Keep the wide bounds of a start from flattening the rest."""
    if np.isfinite(measured).any() and np.isfinite(widths).any():
        low, high = np.nanmin(measured), np.nanmax(measured)
        room = np.median(widths[np.isfinite(widths)]) + 0.05 * (high - low)
        if room > 0:
            ax.set_ylim(low - room, high + room)


def _title(result: Diagnosis) -> str:
    kinds = [event.kind for event in result.events]
    if kinds == ["fault"]:
        remaining = ", ".join(map(literal, result.consistent)) or "no mode"
        return f"Alarm at row {result.alarm_row:,}; remaining: {remaining}"
    told = {kind: str(kinds.count(kind)) for kind in _MARKS if kind in kinds}
    faults = [event for event in result.events if event.kind == "fault"]
    if len(faults) == 1 and len(faults[0].consistent) == 1:
        told["fault"] = literal(faults[0].consistent[0])
    return ", ".join(f"{kind}: {what}" for kind, what in told.items()) or "No alarm"


def diagnosis(result: Diagnosis) -> Figure:
    """The measurements inside the first mode's bounds, that mode's margin, and the events.

    A long log is thinned to the row with the largest margin in each stretch.

    Examples:
        >>> plant = zj.Plant(0.5, 1, 1, disturbance=0.01, noise=0.01, initial_set=0.01)
        >>> study = zj.Study(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.5])])
        >>> diagnosis = zj.diagnose(study, inputs=[1, 1, 1, 1], outputs=[0, 1, 1, 1])
        >>> zj.plot.diagnosis(diagnosis).savefig("diagnosis.pdf")
    """
    if result.survey is not None and result.survey.has_no_model:
        return signal_map(result, result.survey.margins)
    log, band = result.log, result.band
    stretch = -(-result.rows // _MAX_POINTS)
    margins = np.pad(
        np.nan_to_num(band.margin), (0, -result.rows % stretch), constant_values=-1
    ).reshape(-1, stretch)
    rows = stretch * np.arange(len(margins)) + margins.argmax(axis=1)
    all_times = np.arange(result.rows) if log.times is None else log.times
    times, names = all_times[rows], log.output_names[:MAX_PANELS]
    # During a fault the first mode's observer has lost the state, and its bounds mean nothing.
    ends = [event.row for event in result.events[1:]] + [result.rows - 1]
    faults = [(e.row, end) for e, end in zip(result.events, ends) if e.kind == "fault"]
    valid = np.ones(len(rows), bool)
    for first, last in faults:
        valid &= (rows < first + stretch) | (rows > last)

    figure, grid = panels(len(names) + 1, 1, 7.0, 2.0, sharex=True)
    for index, (ax, name) in enumerate(zip(grid[:, 0], names)):
        lower, upper, measured = (
            values[rows, index] + log.output_origin[index]
            for values in (band.lower, band.upper, log.outputs)
        )
        label = f"bounds of {literal(result.first_mode)}"
        shade(ax, times, (lower, upper), 0, 0.3, where=valid, label=label)
        ax.plot(times, measured, "k.", markersize=1.5, label="measured")
        ax.set_ylabel(literal(name))
        _frame(ax, measured, (upper - lower)[valid])
    ax = grid[-1, 0]
    by_model = np.where(valid, np.minimum(band.margin[rows], 1.45), np.nan)
    ax.plot(times, by_model, color=colour(0), linewidth=0.8, label="margin of the model")
    if result.survey is not None:
        worst = np.minimum(result.survey.margins[rows].max(axis=1), 1.45)
        ax.plot(times, worst, color=colour(3), linewidth=0.8, label="margin of the relations")
    ax.axhline(1, color="0.4", linestyle=":", label="alarm level")
    unit = "row" if log.times is None else literal(log.time_name)
    if log.time_labels is not None:
        unit = f"seconds after {literal(log.time_labels[0])}"
    ax.set(ylabel="margin", ylim=(0, 1.5), xlabel=unit)
    for ax in grid[:, 0]:
        for first, last in faults:
            ax.axvspan(*all_times[[first, last]], color=colour(1), alpha=0.08, linewidth=0)
        for kind, (index, dashes) in _MARKS.items():
            if marked := [event.row for event in result.events if event.kind == kind]:
                style = {"color": colour(index), "linestyle": dashes, "label": kind}
                ax.vlines(all_times[marked], 0, 1, transform=ax.get_xaxis_transform(), **style)
    return with_legend(figure, _title(result))


def fit(result: Fit) -> Figure:
    """The held-out end of each log, and what a model that has not seen it predicts.

    Examples:
        >>> import pandas
        >>> u, noise = np.random.default_rng(0).uniform(-1, 1, (2, 500))
        >>> log = pandas.DataFrame({"u": u, "y": np.roll(u, 1) + 0.05 * noise})
        >>> fitted = zj.fit(log, inputs="u", outputs="y")
        >>> zj.plot.fit(fitted).savefig("fit.pdf")
    """
    if not result.has_model:
        return tightness(result)
    logs = list(result.logs.items())[:3]
    names = logs[0][1].output_names[:MAX_PANELS]
    figure, grid = panels(len(names), len(logs), 7.0 / len(logs) ** 0.6, 2.4, sharex="col")
    for axes, (title, log), part in zip(grid.T, logs, result.fitted.held_out):
        steps = part.first + np.arange(min(len(part.measured), _MAX_POINTS))
        for index, (ax, name) in enumerate(zip(axes, names)):
            measured, one_step, free_run = (values[: len(steps), index] for values in part[1:])
            ax.plot(steps, one_step, color=colour(0), linewidth=0.8, label="one step ahead")
            if log.input_names:
                ax.plot(
                    steps, free_run, color=colour(1), linewidth=1, label="from the inputs alone"
                )
            ax.plot(steps, measured, ".", color="0.5", markersize=2, zorder=1, label="measured")
            ax.set_ylabel(literal(name))
            _frame(ax, measured, 3 * np.abs(free_run - measured))
        axes[0].set_title(f"Held-out rows of {literal(title)}", fontsize="medium")
        axes[-1].set_xlabel("sample")
    return with_legend(figure)
