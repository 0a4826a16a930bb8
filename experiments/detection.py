"""Detection against fault size on the examples of Pourasghar, of Tan et al. and of Xu et al."""

import sys

from common import mishaps, publish, publish_figure

import zonojax as zj
from zonojax.command.files.bundled import BUNDLED

# For each study: the fault to tabulate, and at which values of its axis.
EXAMPLES = {
    "two-tank": ("actuator", [0.05, 0.1, 0.15, 0.2]),
    "four-tank-detection": ("pump-1", [0.04, 0.06, 0.08, 0.1, 0.15]),
    "three-state": ("actuator", [0.3, 0.4, 0.5, 0.6]),
    "circuit": ("fault", [0.05, 0.1, 0.2, 1.0]),
    "unknown-input": ("actuator-2", [0.98, 0.97, 0.96, 0.95]),
}


def example(name: str) -> None:
    (fault, values), results, rows = EXAMPLES[name], zj.run(name), []
    (axis,) = results.outline.grid
    summary = results.summary().set_index(["method", "injected", axis])
    for method in results.outline.methods:
        cells = {f"{axis} = {value:g}": summary.loc[method, fault, value] for value in values}
        shares = {
            label: f"{100 * cell.detected / cell.trials:.0f}" for label, cell in cells.items()
        }
        rows.append({"Method": f"`{method}`", **shares, "Wrong / failed": mishaps(results, method)})
    publish(name, rows)
    if name == "circuit":
        publish_figure("circuit-delays", zj.plot.delays(results))
    if name == "three-state":
        trial = zj.replay(name, injected=fault, cell={axis: 0.5})
        publish_figure("state-bounds", zj.plot.state_bounds(trial))
        publish_figure("residuals", zj.plot.residuals(trial))


def smallest_faults() -> None:
    rows = []
    for gain in ("steady", "sensitive"):
        analysis = zj.analyze("four-tank-detection", gain=gain)
        for figure in ("guaranteed", "without_reduction", "dc_estimate"):
            sizes = {
                name: f"{size:.3f}"
                for name, size in zip(analysis.names, analysis.sizes[figure])
                if "input" not in name
            }
            rows.append({"Gain": f"`{gain}`", "Figure": f"`{figure}`", **sizes})
    publish("smallest-faults", rows)


def motor() -> None:
    log = BUNDLED / "motor.csv"
    publish_figure("diagnosis", zj.plot.diagnosis(zj.diagnose("motor", log)))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or EXAMPLES:
        example(chosen)
    if not sys.argv[1:]:
        smallest_faults()
        motor()
