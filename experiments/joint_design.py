"""The three experiments of Xu, Wan, Wang and Puig, each with the Kalman gain beside it."""

import numpy as np
from common import mishaps, publish, publish_figure

import zonojax as zj

LABELS = {
    ("degree-example", "degree-free"): "Degree gain, unconstrained",
    ("degree-example", "degree"): "Degree gain, constrained",
    ("degree-example", "kalman"): "Kalman gain, same inputs",
    ("degree-example", "window"): "Exact test, same inputs",
    ("joint-example", "joint"): "Joint design",
    ("joint-example", "joint-input-box"): "Joint input, Kalman gains",
    ("joint-example", "joint-segment"): "Joint design, exact fault segment",
    ("joint-example", "joint-input"): "Joint input, Kalman gains, exact segment",
    ("joint-example", "kalman"): "Kalman gain, constant input (-3, 2)",
}


def example_1() -> None:
    outcomes = {name: zj.run(name, trials=2000) for name in ("degree-example", "joint-example")}
    frames, rows = {name: results.trials() for name, results in outcomes.items()}, []
    for (study, method), label in LABELS.items():
        row = {"Method": label}
        for fault, cell in ((1, 1), (2, 2)):
            trials = frames[study].query(f"method == @method and injected == 'actuator-{fault}'")
            trials = trials[trials.cell == cell] if study == "degree-example" else trials
            steps = trials.step[trials.status == "isolated"]
            row[f"Fault {fault}: % isolated; median step"] = (
                f"{100 * len(steps) / len(trials):.1f}; {steps.median():.0f}"
            )
        rows.append(row | {"Wrong / failed": mishaps(outcomes[study], method)})
    publish("joint-example", rows)


def input_grid() -> None:
    results, rows = zj.run("input-grid"), []
    spans = {"1": (1, 1), "2–6": (2, 6), "7–11": (7, 11), "12–26": (12, 26), "27–41": (27, 41)}
    for method, trials in results.trials().groupby("method", sort=False):
        delays = trials.alarm_step - trials.onset
        shares = {label: 100 * delays.between(*span).mean() for label, span in spans.items()}
        shares["Later or never"] = 100 - sum(shares.values())
        shown = {label: f"{share:.1f}" for label, share in shares.items()}
        rows.append(
            {"Gain": f"`{method}`", **shown, "Wrong / failed": mishaps(results, str(method))}
        )
    publish("input-grid", rows)
    publish_figure("input-grid", zj.plot.success_maps(results))


def passive_against_active() -> None:
    trials = zj.run("passive-against-active").trials().query("u1**2 + u2**2 <= 16")
    trials["time"] = trials.step.where(trials.status == "isolated", np.inf)
    times = trials.pivot(index=["injected", "cell", "trial"], columns="method", values="time")
    rows = []
    for label, passive, active in (
        ("The paper's", "degree", "joint"),
        ("Kalman", "kalman", "joint-input"),
    ):
        neither = np.isinf(times[passive]) & np.isinf(times[active])
        outcomes = {
            "Active faster": times[active] < times[passive],
            "Tie": (times[active] == times[passive]) & ~neither,
            "Passive faster": times[active] > times[passive],
            "Neither finishes": neither,
        }
        shares = {
            name: " / ".join(f"{100 * s:.0f}" for s in wins.groupby("injected").mean())
            for name, wins in outcomes.items()
        }
        rows.append({"Gains": label, **shares})
    publish("passive-against-active", rows)


if __name__ == "__main__":
    example_1()
    input_grid()
    passive_against_active()
