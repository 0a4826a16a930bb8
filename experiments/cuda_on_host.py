"""Runs whole studies on the CUDA source, built for this CPU. Name sections to run.

It needs the `test` extra and a C++ compiler, but no GPU. It times nothing.
"""

import sys

from common import ROOT, publish
from workloads import random_study

import zonojax as zj

sys.path.append(str(ROOT / "tests"))
from cuda.host import in_place_of_the_native_kernels  # noqa: E402

FOUR_TANK = ["aafd", "exclusion-radius", "exclusion-norm", "window"]


def _twelve_states() -> zj.Study:
    gains = [1, 0.97, 0.9]
    modes = [
        zj.Mode(f"gain-{own}", actuator_gain=zj.Interval([own, 1], [0.005, 0])) for own in gains
    ]
    plant = random_study(1, None, 2, 12).plant_at(0)
    return zj.Study(plant, modes, steps=20, trials=300, max_generators=120)


def agreement() -> None:
    studies = {
        "`four-tank`": zj.load_study("four-tank").replace(methods=FOUR_TANK),
        "`tanks-under-pi`": zj.load_study("tanks-under-pi").replace(methods=["probing"]),
        "`nonlinear-tanks`": zj.load_study("nonlinear-tanks"),
        "`quadrotor`": zj.load_study("quadrotor"),
        "12 states": _twelve_states().replace(methods=["aafd", "exclusion-radius", "window"]),
    }
    rows = {}
    for name, study in studies.items():
        for precision in ("float64", "float32"):
            native = zj.run(study, precision=precision, progress=False).trials()
            with in_place_of_the_native_kernels():
                own = zj.run(study, precision=precision, progress=False).trials()
            same = (native.status == own.status) & (native.step == own.step)
            for method, alike in same.groupby(native.method, sort=False, observed=True):
                first = {"Study": name, "Method": f"`{method}`", "Trials": f"{len(alike):,}"}
                rows.setdefault((name, method), first)[precision] = f"{alike.mean():.2%}"
    publish("cuda-agreement", list(rows.values()))


def soundness() -> None:
    with in_place_of_the_native_kernels():
        settings = {"sampling": "vertex", "precision": "float32", "trials": 1600}
        counts = zj.run("four-tank", methods=FOUR_TANK, progress=False, **settings).counts
    row = {name.title(): f"{counts[name].sum():,}" for name in ("trials", "wrong", "failed")}
    publish("cuda-soundness", [row])


SECTIONS = {section.__name__: section for section in (agreement, soundness)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
