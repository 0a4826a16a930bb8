"""Closed loops, and guaranteed against statistical methods. Name sections to run."""

import dataclasses
import functools
import sys

from common import publish, publish_figure
from timing import seconds

import zonojax as zj

run = functools.partial(zj.run, progress=False)
LOOPS = ("tanks-under-pi", "pendulum-under-lqg")
RIVALS = ["window", "bounded-risk", "bayes", "cusum", "chi-square"]


def loops() -> None:
    settings, rows = {"unfiltered": {"base": "window", "filter": False}}, []
    labels = {
        "passive": "`passive`",
        "probing": "`probing`",
        "window": "`window`",
        "unfiltered": "`window`, no filter",
    }
    for name in LOOPS:
        study = zj.load_study(name).replace(settings=settings, trials=1000)
        results = run(study, methods=list(labels))
        for index, (method, label) in enumerate(labels.items()):
            trials, broken = (results.counts[key][index].sum() for key in ("trials", "violations"))
            cost = seconds(functools.partial(run, study, methods=[method]), 2) / trials
            row = {"Study": f"`{name}`", "Method": label, "Isolated": f"{results.rate(method):.3f}"}
            row |= {
                "Energy": f"{results.mean('energy', method):.2g}",
                "Broke a limit": f"{broken / trials:.0%}",
            }
            rows.append(row | {"ms a trial": f"{1e3 * cost:.2f}"})
    publish("loops", rows)
    trial = zj.replay("tanks-under-pi", "probing", cell=1)
    publish_figure("closed-loop", zj.plot.closed_loop(trial))


def loop_soundness() -> None:
    rows, wider = [], {"outputs": ([-0.12] * 2 + [-1e9] * 2, [0.12] * 2 + [1e9] * 2)}
    for name, limits, trials in (LOOPS[0], {"limits": wider}, 7000), (LOOPS[1], {}, 32_000):
        study = zj.load_study(name).replace(methods=["probing"], onset=[0, 8], **limits)
        for precision in "float64", "float32":
            counts = [
                run(study, sampling=s, precision=precision, trials=trials).counts
                for s in ("uniform", "vertex", "held")
            ]
            total = {key: sum(one[key].sum() for one in counts) for key in counts[0]}
            errors = " / ".join(str(total[key]) for key in ("violations", "wrong", "failed"))
            rows.append(
                {
                    "Study": f"`{name}`",
                    "Precision": precision,
                    "Trials": f"{total['trials']:,}",
                    "Violations / wrong / failed": errors,
                }
            )
    publish("loop-soundness", rows)


def learned_probe() -> None:
    rows = []
    for name in LOOPS:
        found = zj.tune(name, progress=False, starts=1)
        exact = dataclasses.replace(found.method, test=zj.WindowTest())
        results = run(
            name,
            methods={
                "`probing`": "probing",
                "tuned": found.method,
                "tuned, with the exact test": exact,
            },
        )
        cells = {
            m: f"{results.rate(m):.3f}; {results.mean('energy', m):.1f}"
            for m in results.outline.methods
        }
        rows.append({"Study": f"`{name}`"} | cells)
    publish("learned-probe", rows)


def who_wins() -> None:
    study, rows = zj.load_study("who-wins"), []
    for label, sampling, scale in (
        ("uniform", "uniform", 1),
        ("at the vertices", "vertex", 1),
        ("held at one vertex", "held", 1),
        ("uniform, 1.5 times the bounds", "uniform", 1.5),
        ("Gaussian", "gaussian", 1),
        ("Student", "student", 1),
    ):
        results = run(study, sampling=sampling, grid={"scale": [scale]}, trials=2000)
        cells = {f"`{m}`": f"{results.rate(m):.2f}; {results.error_rate(m)[0]:.2%}" for m in RIVALS}
        rows.append({"Noise": label} | cells)
    publish("who-wins", rows)
    publish_figure("noise-scale", zj.plot.errors(run(study)))


def trade_off() -> None:
    study = zj.load_study("who-wins")
    methods = [
        "window",
        *(f"{m}:{risk}" for m in RIVALS[1:3] + RIVALS[4:] for risk in (0.3, 0.01, 1e-6)),
    ]
    publish_figure(
        "trade-off",
        zj.plot.trade_off(run(study, methods=methods, grid={"scale": [1]}, trials=5000)),
    )


class DirectionsAlone(zj.BoundedRiskTest):
    """The exact test never errs within the bounds, so leaving it out can only add errors."""

    def for_each_mode(self) -> None:
        return None


def risks() -> None:
    study, rows = zj.load_study("who-wins").replace(grid={"scale": [1]}, trials=3_400_000), []
    cases = [
        (f"`bounded-risk`, {law}", functools.partial(DirectionsAlone.of, law=law), noise)
        for law, noise in (("unimodal", "uniform"), ("zero-mean", "vertex"))
    ]
    cases += [
        (f"`{name}`", test.of, "gaussian")
        for name, test in zip(RIVALS[2:], (zj.BayesTest, zj.CusumTest, zj.ChiSquareTest))
    ]
    for label, test, sampling in cases:
        methods = {"own": lambda problem, test=test: zj.Method(test=test(problem, 1e-3))}
        results = run(study, methods=methods, sampling=sampling)
        found = {
            "Trials": f"{results.counts['trials'].sum():,}",
            "Mistaken": f"{results.error_rate('own')[0]:.1e}".replace("0.0e+00", "0"),
        }
        rows.append({"Method, at a risk of 0.001": label, "Noise": sampling} | found)
    publish("risks", rows)


SECTIONS = {
    section.__name__: section
    for section in (loops, loop_soundness, learned_probe, who_wins, trade_off, risks)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
