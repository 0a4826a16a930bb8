"""Fan et al.'s study, and every method's isolation rate against its cost on it."""

from pathlib import Path
from tempfile import TemporaryDirectory

from common import mishaps, publish, publish_figure

import zonojax as zj
from zonojax.command.plot.figures import panels
from zonojax.maths.runtime.devices import describe_devices

OTHERS = ["exclusion-stable", "degree", "joint", "joint-input", "separating", "window:2", "window"]


def main() -> None:
    study = zj.load_study("four-tank")
    publish_figure("success-maps", zj.plot.success_maps(zj.run(study)))
    publish_figure("replay", zj.plot.replay(zj.replay(study, cell={"f1": 0.6, "f2": 0.6})))
    with TemporaryDirectory() as folder:
        design = Path(folder) / "design.json"
        zj.tune(study, out=design, seed=1)
        methods = {name: name for name in [*study.methods, *OTHERS]} | {"tuned": f"tuned:{design}"}
        outcomes = {name: zj.run(study, methods={name: method}) for name, method in methods.items()}

    costs = {
        name: 1e6 * results.info["seconds"]["run"][name] / 16_200
        for name, results in outcomes.items()
    }
    usual, rows = costs["exclusion-radius"], []
    for name, results in outcomes.items():
        steps = results.counts["step_sum"][0].sum(axis=1) / results.counts["isolated"][0].sum(
            axis=1
        )
        rows.append(
            {
                "Method": f"`{name}`",
                "Isolated, pump-1 / pump-2": " / ".join(
                    f"{results.rate(name, mode):.3f}" for mode in study.injected
                ),
                "Mean step": " / ".join(f"{step:.1f}" for step in steps),
                "Wrong / failed": mishaps(results, name),
                "Cost, with `exclusion-radius` as 1": f"{costs[name] / usual:.2g}",
            }
        )
    publish("four-tank", rows)

    draw_rates({name: results.rate(name) for name, results in outcomes.items()}, costs)


def draw_rates(rates: dict[str, float], costs: dict[str, float]) -> None:
    figure, ((ax,),) = panels(1, 1, 7.0, 4.2)
    for name, marker in zip(sorted(rates, key=rates.get, reverse=True), "os*^vD<>PXh"):
        ax.plot(costs[name], rates[name], marker, markersize=8, label=name)
    ax.set(xscale="log", xlabel=f"microseconds a trial ({describe_devices()})")
    ax.set(ylabel="share isolated", title="The four-tank study")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    publish_figure("rate-against-cost", figure)


if __name__ == "__main__":
    main()
