"""Compiles for a T4 and an A100 with no GPU at hand, and counts what each program would cost.

It needs the `gpu-compiler` extra. With `--compile-only` it compiles the four-tank study's methods
and a closed loop for a T4 and a nonlinear study for an A100, and publishes nothing.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

from common import ROOT, publish
from timing import child

MAIN_METHODS = ("aafd", "exclusion-radius", "exclusion-norm")
# Each GPU in its default precision.
PRECISIONS = {"T4": "float32", "A100": "float64"}
WORKLOADS = {f"`{method}`": ("four-tank", method) for method in (*MAIN_METHODS, "window")} | {
    "`kalman` on `nonlinear-tanks`": ("nonlinear-tanks", "kalman"),
    "A step of `tune`": ("four-tank", "tune"),
}


def counts(gpu: str, study: str, method: str, counted: bool = True) -> dict:
    precision = "float32" if method == "tune" else PRECISIONS[gpu]
    job = json.dumps([gpu, [study, method, precision], counted])
    script = ROOT / "experiments" / "gpu_workloads.py"
    return json.loads(child(script, job, PYTHONPATH=str(ROOT))[2])


def cells(found: dict) -> dict[str, str]:
    return {
        "Device memory": f"{found['memory'] / 1e6:,.0f} MB",
        "Launches": f"{found['launches']:,}",
        "Library calls among them": f"{found['library']:,}",
        "Host round trips": f"{found.get('waits', 0):,}",
        "Moved": f"{found['bytes'] / 1e9:,.1f} GB",
    }


def table(pool: ThreadPoolExecutor) -> None:
    jobs = [(label, gpu) for label in WORKLOADS for gpu in PRECISIONS]
    now = dict(zip(jobs, pool.map(lambda job: counts(job[1], *WORKLOADS[job[0]]), jobs)))
    rows = [{"What": label, "GPU": gpu} | cells(found) for (label, gpu), found in now.items()]
    publish("gpu-counts", rows)


def compile_only(job: tuple[str, str, str]) -> None:
    memory = counts(*job, counted=False)["memory"]
    print(f"{', '.join(job)}: compiles, and needs {memory / 1e6:.0f} MB.", flush=True)


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        if "--compile-only" in sys.argv:
            jobs = [("T4", "four-tank", method) for method in MAIN_METHODS]
            list(
                pool.map(
                    compile_only,
                    [
                        *jobs,
                        ("T4", "tanks-under-pi", "probing"),
                        ("A100", "nonlinear-tanks", "kalman"),
                    ],
                )
            )
        else:
            table(pool)
