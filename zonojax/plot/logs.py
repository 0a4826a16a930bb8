"""The figure of a diagnosed log."""

from typing import TYPE_CHECKING

import numpy as np

from zonojax.logs.report import Diagnosis
from zonojax.plot.figures import MAX_PANELS, colour, legend_below, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_POINTS = 3000


def diagnosis(result: Diagnosis) -> "Figure":
    """The measurements inside the first mode's bounds, and that mode's margin.

    A long log is thinned to the row with the largest margin in each stretch.
    """
    log, band, alarm = result.log, result.band, result.alarm_row
    stretch = -(-result.rows // _MAX_POINTS)
    margins = np.pad(
        np.nan_to_num(band.margin), (0, -result.rows % stretch), constant_values=-1
    ).reshape(-1, stretch)
    rows = stretch * np.arange(len(margins)) + margins.argmax(axis=1)
    all_times = np.arange(result.rows) if log.times is None else log.times
    times, names = all_times[rows], log.output_names[:MAX_PANELS]
    # After the alarm the first mode's observer has lost the state, and its bounds mean nothing.
    valid = rows <= (result.rows if alarm is None else alarm + stretch - 1)

    figure, grid = panels(len(names) + 1, 1, 7.0, 2.0, sharex=True)
    for index, (ax, name) in enumerate(zip(grid[:, 0], names)):
        lower, upper, measured = (
            values[rows, index] + log.output_origin[index]
            for values in (band.lower, band.upper, log.outputs)
        )
        ax.fill_between(
            times,
            lower,
            upper,
            valid,
            color=colour(0),
            alpha=0.3,
            linewidth=0,
            label=f"bounds of {literal(result.first_mode)}",
        )
        ax.plot(times, measured, "k.", markersize=1.5, label="measured")
        ax.set_ylabel(literal(name))
    ax = grid[-1, 0]
    ax.plot(
        times[valid], np.minimum(band.margin[rows][valid], 1.45), color=colour(0), linewidth=0.8
    )
    ax.axhline(1, color="0.4", linestyle=":", label="alarm level")
    unit = "row" if log.times is None else literal(log.time_name)
    if log.time_labels is not None:
        unit = f"seconds after {literal(log.time_labels[0])}"
    ax.set(ylabel="margin", ylim=(0, 1.5), xlabel=unit)
    for ax in grid[:, 0] if alarm is not None else []:
        ax.axvline(all_times[alarm], color=colour(1), label="alarm")
    remaining = ", ".join(map(literal, result.consistent)) or "no mode"
    figure.suptitle(
        "No alarm" if alarm is None else f"Alarm at row {alarm:,}; remaining: {remaining}",
        fontsize="medium",
    )
    legend_below(figure)
    return figure
