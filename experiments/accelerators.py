"""Compiles for GPUs with none at hand, and counts what each program would cost there.

It needs the `gpu-compiler` extra. Name sections to run. `check` publishes nothing: it compiles a
few studies, and fails if a kernel spills or the four-tank study passes its budget.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

from common import ROOT, publish
from timing import child

MAIN_METHODS = ("aafd", "exclusion-radius", "window")
WORKLOADS = {f"`{method}`": ("four-tank", method) for method in MAIN_METHODS} | {
    "`probing` on `tanks-under-pi`": ("tanks-under-pi", "probing"),
    "`aafd` on 12 states": ("12 states", "aafd"),
    "`exclusion-radius` on 12 states": ("12 states", "exclusion-radius"),
    "`window` on 12 states": ("12 states", "window"),
    "`kalman` on `nonlinear-tanks`": ("nonlinear-tanks", "kalman"),
    "`probing` on `quadrotor`": ("quadrotor", "probing"),
}
BUDGET = {"launches": 1200, "waits": 20, "bytes": 10e9}


def found_by(*job: object, **environment: str) -> dict:
    """The result of a function of gpu_workloads.py."""
    script = ROOT / "experiments" / "gpu_workloads.py"
    return json.loads(child(script, json.dumps(job), PYTHONPATH=str(ROOT), **environment)[2])


def _row(label: str, gpu: str, workload: tuple[str, str], kernels: str) -> dict[str, str]:
    found = found_by("counts", gpu, *workload, ZONOJAX_KERNELS=kernels)
    return {
        "What": label,
        "GPU": gpu,
        "Kernels": "CUDA" if found["kernels"] else "twins",
        "Device memory": f"{found['memory'] / 1e6:,.0f} MB",
        "Launches": f"{found['launches']:,}",
        "Host round trips": f"{found.get('waits', 0):,}",
        "Moved": f"{found['bytes'] / 1e9:,.1f} GB",
        "CPU time to compile": f"{found['seconds']:.0f} s",
    }


def counts(pool: ThreadPoolExecutor) -> None:
    jobs = []
    for label, workload in WORKLOADS.items():
        jobs.append((label, "T4", workload, "native"))
        if workload[0] in ("four-tank", "quadrotor"):
            jobs.append((label, "T4", workload, "jax"))
        if workload[0] == "four-tank":
            jobs.append((label, "A100", workload, "native"))
    jobs.append(("A step of `tune`", "T4", ("four-tank", "tune"), "native"))
    publish("gpu-counts", list(pool.map(lambda job: _row(*job), jobs)))


def spills(pool: ThreadPoolExecutor) -> None:
    precisions = ("float32", "float64")
    rows = [
        {"Precision": precision, "Programs": found["programs"]}
        | {f"That spill on the {gpu}": count for gpu, count in found["spilling"].items()}
        for precision, found in zip(
            precisions, pool.map(lambda own: found_by("spills", own), precisions)
        )
    ]
    publish("gpu-spills", rows)


def _check(gpu: str, study: str, method: str) -> None:
    counted = study == "four-tank"
    found = found_by("counts", gpu, study, method, counted, ["T4", "L4", "A100"])
    print(f"{method} on {study}, for the {gpu}: {found}", flush=True)
    if found["spilled"] or not found["kernels"]:
        raise RuntimeError("it has no CUDA kernels, or one of them spills")
    if counted and any(found[name] > most for name, most in BUDGET.items()):
        raise RuntimeError(f"it passes the budget of {BUDGET}")


def check(pool: ThreadPoolExecutor) -> None:
    jobs = [("T4", "four-tank", method) for method in MAIN_METHODS]
    jobs += [("T4", "tanks-under-pi", "probing"), ("A100", "nonlinear-tanks", "kalman")]
    list(pool.map(lambda job: _check(*job), jobs))


SECTIONS = {section.__name__: section for section in (counts, spills, check)}

if __name__ == "__main__":
    with ThreadPoolExecutor(2) as workers:
        for name in sys.argv[1:] or ("counts", "spills"):
            SECTIONS[name](workers)
