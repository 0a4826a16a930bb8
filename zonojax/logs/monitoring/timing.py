"""What a diagnosis had to assume about a log's timing, in words."""

from collections.abc import Sequence

import numpy as np

from zonojax.core.systems.dynamics import continuous_sample_time, dynamics_of
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.plant import Plant
from zonojax.logs.reading.log import Log
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.wording import counted


def coverable_unevenness(unevenness: float, plant: Plant, modes: Sequence[Mode]) -> float:
    """The unevenness if the model can allow for it and still see anything; else 0."""
    if not (continuous_sample_time(plant) and 0 < unevenness < 0.95):
        return 0.0
    if plant.sampling is None:
        return unevenness
    watched = [mode for mode in modes if mode.watched]
    slopes = [dynamics_of(plant, mode, mode.intervals(plant), unevenness).slope for mode in watched]
    first = slopes[0]
    if first is None or any(slope is None for slope in slopes):
        return 0.0
    growth = unevenness * plant.sampling.sample_time * first.magnitude[:, : plant.sizes[0]]
    return unevenness if spectral_radius(np.asarray(growth)) < 1 else 0.0


def timing_remarks(log: Log, plant: Plant, covered: bool, alarmed: bool) -> list[str]:
    """One sentence or two for each assumption."""
    grid, remarks = log.grid, []
    if grid is None:
        remark = "No time column is named, so the rows are taken as evenly spaced."
        return [remark] if alarmed else []
    if grid.skipped:
        gaps = counted(int(grid.gaps.sum()), "gap")
        remark = (
            f"Skipped samples: {grid.skipped:,}, in {gaps} in the time "
            f"steps of {grid.period:g}. They count as missing"
        )
        if plant.sizes[1]:
            remark += ", with the input between its values on either side"
            remark += "; if it was not, the alarm may be false" if alarmed else ""
        remarks.append(f"{remark}.")
    if grid.unevenness:
        remark = f"Uneven time steps: up to {100 * grid.unevenness:.2g}% off {grid.period:g}. "
        if covered:
            remark += "The bounds allow for any length between that and the logged one"
            remark += ", and in a gap for steps as uneven as those." if grid.skipped else "."
        else:
            cause = "This plant" if continuous_sample_time(plant) else "A plant in discrete time"
            remark += f"{cause} cannot allow for that, so the steps are taken as even."
            remark += " The alarm may come from that timing." if alarmed else ""
        remarks.append(remark)
    return remarks
