"""Speed and memory, as ratios within one run. Name sections to run only those."""

import functools
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
from common import mishaps, publish
from timing import child, seconds

import zonojax as zj
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.runtime import compiler
from zonojax.studies.exact.linear import exact_gauge
from zonojax.studies.exact.loop import ReferenceBank
from zonojax.studies.exact.observer import Equations, Set, Step
from zonojax.studies.trials.replay import trace_trials
from zonojax.studies.verification.aggregate import reference_trials
from zonojax.studies.verification.moments import Case

box = zj.Zonotope.box


def study_programmes(count: int) -> tuple[np.ndarray, ...]:
    """The programmes of the four-tank study's gains, padded to 77 columns."""
    study, batches = study_and_batches("four-tank", {"methods": ["exclusion-radius"]})
    batch, trials, pairs = batches["exclusion-radius"], np.arange(count // 6), []
    traces = trace_trials(batch, trials % 81, trials % 2, trials)
    for trial in trials:
        scenario = study.scenarios[trial % 81]
        for moment in Case(
            scenario,
            batch.methods[0],
            ReferenceBank(scenario.problem),
            trial % 2,
            take(traces, trial),
        ).moments():
            step = moment.redo()
            center, generators = step.pair(
                moment.ahead(Set(step.center, step.X)), moment.next_output
            )
            # The reference has no boxes for rounding errors, and HiGHS should not pay for them.
            generators = generators * (np.abs(generators).max(axis=0) > 1e-12)
            generators = np.pad(generators, ((0, 0), (0, 77 - generators.shape[1])))
            pairs.append((generators, center))
    return tuple(np.array(column[:count]) for column in zip(*pairs))


def peers(G: np.ndarray, r: np.ndarray) -> dict[str, Callable]:
    """Other solvers, from the `benchmark` extra. Each gives gauges, or else verdicts."""
    import qpax
    import zonoopt
    from scipy import sparse

    (_, n, m), eye = G.shape, np.eye(G.shape[2])
    within = np.block([[eye, -np.ones((m, 1))], [-eye, -np.ones((m, 1))]])

    def by_qpax(G: Any, r: Any) -> Any:
        scale = 1 / abs(G).sum(axis=1)
        equal = jax.numpy.pad(G * scale[:, None], ((0, 0), (0, 1)))
        return qpax.solve_qp(
            1e-9 * np.eye(m + 1),
            np.eye(m + 1)[m],
            equal,
            r * scale,
            within,
            np.zeros(2 * m),
            solver_tol=1e-6,
        )[0][m]

    batched = jax.jit(jax.vmap(by_qpax))
    sets = [
        zonoopt.Zono(sparse.csc_matrix(generators[:, generators.any(axis=0)]), np.zeros(n))
        for generators in G
    ]
    return {
        "ZonoOpt `contains_point`": lambda: np.array(
            [z.contains_point(point) for z, point in zip(sets, r)]
        ),
        "qpax, batched": lambda: np.asarray(batched(G, r)),
    }


def gauge() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    G, r = study_programmes(2048)
    jax.config.update("jax_enable_x64", True)

    def ours(dtype: str, native: bool = True, **options: Any) -> Callable:
        lower = jax.vmap(lambda G, r: zj.gauge_bounds(G, r, **options).lower)
        data = jax.device_put((G.astype(dtype), r.astype(dtype)))
        if not native:
            # Exported code has the kernels' JAX twins.
            lower = jax.export.export(jax.jit(lower))(*data).call
        solve = jax.jit(lower, compiler_options=compiler.known(compiler.FOR_BATCHES))
        return lambda: np.asarray(solve(*data))

    solvers = {
        "highspy, called directly": lambda: np.array(
            [exact_gauge(*problem)[0] for problem in zip(G, r)]
        ),
        "zonojax, float64": ours("float64"),
        "zonojax, float32": ours("float32"),
        "zonojax, float64, verdict only": ours("float64", verdict_only=True),
        "zonojax, float64, with no C++": ours("float64", native=False),
    } | peers(G[:128], r[:128])
    answers = {name: solve() for name, solve in solvers.items()}
    # Taking turns spreads the machine's drift evenly over the solvers.
    times = np.min(
        [
            [seconds(solve) / len(answers[name]) for name, solve in solvers.items()]
            for _ in range(7)
        ],
        axis=0,
    )
    exact, rows = answers["highspy, called directly"], []
    for (name, found), spent in zip(answers.items(), times):
        truth = exact[: len(found)]
        if found.dtype == bool or "verdict" in name:
            inside = found if found.dtype == bool else found <= 1
            accuracy = f"{(inside != (truth <= 1)).sum()} verdicts of {len(found):,} differ"
        else:
            errors = np.abs(found / truth - 1)
            accuracy = f"{np.median(errors):.0e} / {errors.max():.0e}" if errors.any() else ""
        rows.append(
            {
                "Solver": name,
                "µs a solve": f"{1e6 * spent:,.1f}",
                "Against highspy": f"{times[0] / spent:.3g}×",
                "Relative error: median / worst": accuracy,
            }
        )
    publish("gauge", rows)


def reference_seconds(method: str, count: int = 810) -> float:
    """The reference loop's time for the method's 16,200 trials, from a sample of every cell."""
    study, batches = study_and_batches("four-tank", {"methods": [method]})
    trials = np.column_stack([np.arange(count) % 81, np.arange(count) % 2, np.arange(count) // 162])
    return (
        seconds(reference_trials(study, batches[method].methods.__getitem__, trials), 2)
        * 16_200
        / count
    )


def compiled() -> None:
    """For `study`: prints the seconds of the study and of `window`, on this process's kernels."""
    for methods in zj.load_study("four-tank").methods, ["window"]:
        run = functools.partial(zj.run, "four-tank", methods=methods, progress=False)
        run(trials=2)
        print(seconds(run, 2))


def study() -> None:
    def row(label: str, spent: float, loop: float, peak: float = 0) -> dict[str, str]:
        return {
            "What": label,
            "Time": f"{spent:.1f} s",
            "Speed against the loop": f"{loop / spent:.3g}×",
            "Peak memory": f"{peak:,.0f} MB" if peak else "",
        }

    loop = sum(map(reference_seconds, zj.load_study("four-tank").methods))
    window_loop = reference_seconds("window")
    rows = [row("The NumPy and HiGHS loop", loop, loop)]
    window_rows = [row("`window` alone: the loop", window_loop, window_loop)]
    for kernels, ending in ("native", ""), ("jax", ", with no C++"):
        with TemporaryDirectory() as folder:
            settings = {"ZONOJAX_KERNELS": kernels, "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            for turn in "first", "second":
                words = "-m", "zonojax", "run", "four-tank", "--out", Path(folder, turn)
                spent, peak, _ = child(*words, **settings)
                rows.append(row(f"The command, {turn} run{ending}", spent, loop, peak))
        whole, window = map(float, child(__file__, "compiled", ZONOJAX_KERNELS=kernels)[2].split())
        rows.append(row(f"Compiled{ending}", whole, loop))
        window_rows.append(row(f"`window` alone: compiled{ending}", window, window_loop))
    publish("study", rows + window_rows)


def tune() -> None:
    with TemporaryDirectory() as folder:
        words = "-m", "zonojax", "tune", "four-tank", "--out", "design.json"
        spent, peak, _ = child(*words, folder=folder, JAX_COMPILATION_CACHE_DIR=f"{folder}/cache")
    cells = {"Time": f"{spent:.0f} s", "Peak memory": f"{peak:,.0f} MB"}
    publish("tune", [{"What": "`zonojax tune four-tank`, first run"} | cells])


def soundness() -> None:
    rows = []
    for precision in ("float64", "float32"):
        results = zj.run("four-tank", sampling="vertex", trials=20_577, precision=precision)
        row = {"Precision": precision, "Trials": f"{results.counts['trials'].sum():,}"}
        rows.append(
            row
            | {
                f"`{name}`": f"{results.rate(name):.4f}; {mishaps(results, name)}"
                for name in results.outline.methods
            }
        )
    publish("soundness", rows)


def kalman() -> None:
    steps, trials = 100, 8192
    tanks = zj.load_study("four-tank-detection").replace(
        steps=steps,
        onset=0,
        inject=["healthy"],
        grid={"size": [0]},
        max_generators=60,
        methods=["hull"],
    )
    plant = tanks.plant_at(0)
    equations = Equations(tanks.scenarios[0].problem.model(0))
    u = np.zeros(2)
    random = np.random.default_rng(0)

    def loop() -> None:
        x, states = np.zeros(4), Set(plant.initial_set.center, plant.initial_set.generators)
        for w, v in zip(random.uniform(-1, 1, (steps, 5)), random.uniform(-1, 1, (steps, 2))):
            step = Step(equations, states, u, plant.C.center @ x + plant.F @ v)
            assert np.all(np.abs(step.innovation) <= np.abs(step.Y).sum(axis=1))
            x = plant.A.center @ x + plant.E @ w
            states = step.corrected(step.kalman_gain()).reduced(60)

    zj.run(tanks, trials=trials)
    numpy = seconds(loop, 30) / steps
    batched = seconds(lambda: zj.run(tanks, trials=trials), 3) / (steps * trials)
    publish(
        "kalman",
        [
            {
                "NumPy loop": f"{1e6 * numpy:.0f} µs a step",
                "Batched": f"{1e6 * batched:.2f} µs a step",
                "Ratio": f"{numpy / batched:.0f}×",
            }
        ],
    )


def log() -> None:
    from scipy.signal import dlsim

    heater = Path(__file__).parents[1] / "tests" / "samples" / "tclab.toml"
    plant, count, random = zj.load_study(heater).plant_at(0), 1_000_000, np.random.default_rng(0)
    u = np.round(50 + 50 * np.sin(np.arange(count) / 50))
    y = (
        dlsim((plant.A.center, plant.B.center, plant.C.center, 0, 1), u)[1][:, 0]
        + 20
        + random.uniform(-0.15, 0.15, count)
    )
    rows = []
    with TemporaryDirectory() as folder:
        for length in (10_000, 100_000, count):
            path = Path(folder, "log.csv")
            np.savetxt(
                path,
                np.c_[np.arange(count), y, u][:length],
                "%d,%.2f,%d",
                header="Time,T1,Q1",
                comments="",
            )
            spent, peak, output = child(
                "-m",
                "zonojax",
                "diagnose",
                heater,
                path,
                "--json",
                JAX_COMPILATION_CACHE_DIR=str(Path(folder, str(length))),
            )
            rows.append(
                {
                    "Rows": f"{length:,}",
                    "The command, first run": f"{spent:.1f} s",
                    "Peak memory": f"{peak:,.0f} MB",
                    "Alarm": json.loads(output)["alarm_row"] or "none",
                }
            )
    publish("log", rows)


SECTIONS = {section.__name__: section for section in (gauge, study, tune, soundness, kalman, log)}

if __name__ == "__main__":
    names = sys.argv[1:]
    if names == ["compiled"]:
        compiled()
    elif len(names) == 1:
        SECTIONS[names[0]]()
    else:
        # A process for each section keeps their memory and their settings apart.
        for name in names or SECTIONS:
            subprocess.run([sys.executable, __file__, name], check=True)
