"""The figures of logs that relations alone have been fitted to, or checked against."""

import numpy as np

from zonojax.command.plot.figures import Axes, Figure, colour, literal, panels
from zonojax.logs.fitting.fit_report import Fit
from zonojax.logs.monitoring.diagnosis_report import Diagnosis
from zonojax.maths.relations.relations import JOINT, LEVEL

_MOST_COLUMNS, _MOST_LABELS, _SHOWN = 1500, 60, 3


def _label_signals(ax: Axes, names: list[str]) -> None:
    every = -(-len(names) // _MOST_LABELS)
    ax.set_yticks(range(0, len(names), every), list(map(literal, names[::every])), fontsize=6)


def signal_map(result: Diagnosis, margins: np.ndarray) -> Figure:
    """The few signals that matter, above each signal's margin over time."""
    from matplotlib import pyplot

    names, stretch = result.log.signal_names, -(-result.rows // _MOST_COLUMNS)
    faults = [event for event in result.events if event.kind == "fault"]
    named = [
        name
        for event in faults
        for name in (*event.suspects[:1] * (len(event.suspects) == 1), *event.signals[:1])
    ]
    named += [name for event in faults for name in event.signals]
    named += [names[index] for index in np.argsort(-margins.max(axis=0))]
    shown = list(dict.fromkeys(named))[:_SHOWN]
    heights = [1.1] * len(shown) + [float(np.clip(0.09 * len(names), 1.4, 5))]
    figure, axes = pyplot.subplots(
        len(heights),
        figsize=(8, sum(heights) + 1),
        height_ratios=heights,
        sharex=True,
        layout="constrained",
    )
    ends = [event.row for event in result.events[1:]] + [result.rows]
    rows = np.arange(0, result.rows, stretch)
    signals = np.c_[result.log.outputs[rows], result.log.inputs[rows]]
    for ax, name in zip(axes, shown):
        values = signals[:, names.index(name)]
        ax.plot(rows, values, color=colour(0), linewidth=0.7, marker=".", markersize=1)
        ax.set_ylabel(literal(name), fontsize="small")
        for event, end in zip(result.events, ends):
            if event.kind == "fault":
                ax.axvspan(event.row, end, color=colour(1), alpha=0.15, linewidth=0)
    image = axes[-1].imshow(
        np.maximum.reduceat(margins, rows).T,
        aspect="auto",
        cmap="RdBu_r",
        vmin=0,
        vmax=2,
        interpolation="nearest",
        extent=(0, result.rows, len(names) - 0.5, -0.5),
    )
    _label_signals(axes[-1], names)
    axes[-1].set_xlabel("row")
    figure.colorbar(image, ax=axes[-1], extend="max", label="margin; above 1 is an alarm")
    title = f"Faults: {len(faults)}, the first at row {faults[0].row:,}" if faults else "No fault"
    figure.suptitle(title, fontsize="medium")
    return figure


def tightness(result: Fit) -> Figure:
    """How far each signal may stray, by itself and from what the others say of it."""
    relations, names = result.relations, next(iter(result.logs.values())).signal_names
    bounds = relations.bounds[0].reshape(-1, relations.count)
    figure, ((ax,),) = panels(1, 1, 6, float(np.clip(0.1 * len(names), 2, 6)))
    for index, (kind, label) in enumerate(
        [(LEVEL, "from its mean"), (JOINT, "from its prediction")]
    ):
        ax.plot(bounds[kind], range(len(names)), ".", color=colour(index), label=label)
    _label_signals(ax, names)
    ax.set(xscale="log", xlabel="how far one value may be, in standard deviations")
    ax.invert_yaxis()
    ax.legend(frameon=False)
    return figure
