import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_sound, box
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import zonojax as zj
from zonojax.command.files.bundled import BUNDLED
from zonojax.maths.runtime import compiler
from zonojax.studies.design import stepper, tuning

TANKS = zj.load_study("nonlinear-tanks")
TEXT = (BUNDLED / "nonlinear-tanks.toml").read_text("utf-8")
AREAS, HOLES = np.array([28.0, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
PUMPS = np.array([[0.7 * 3.33, 0], [0, 0.6 * 3.35], [0, 0.4 * 3.35], [0.3 * 3.33, 0]])
PIPES = np.eye(4, k=2) - np.eye(4)
REST = np.array([12.263, 12.783, 1.634, 1.409])


def tank_rates(x, u, holes=HOLES):
    return (PIPES @ (holes * (2 * 981 * x) ** 0.5) + PUMPS @ u) / AREAS


def tank_log(rows=120, leak=(0, 0)):
    """By SciPy's integrator, with noise at its bounds. Tank 1 leaks between two times."""
    random, x, outputs = np.random.default_rng(0), REST, []
    inputs = 3 + np.sign(np.sin(np.arange(rows)[:, None] / [9, 14]))
    for row, u in enumerate(inputs):
        outputs.append(x[:2] / 2 + 0.025 * random.choice([-1, 1], 2))
        w = 0.002 * random.choice([-1, 1], 4)

        def rates(t, x, u=u, w=w):
            return tank_rates(x, u, np.r_[0.09, HOLES[1:]] if leak[0] < t < leak[1] else HOLES) + w

        x = solve_ivp(rates, (row, row + 1), x, rtol=1e-9, atol=1e-11).y[:, -1]
    return {"inputs": inputs, "outputs": np.array(outputs)}


@pytest.mark.parametrize(
    ("method", "precision"),
    [
        ("window", "float32"),
        pytest.param("current", "float64", marks=pytest.mark.slow),
        pytest.param("two-speed", "float32", marks=pytest.mark.slow),
        ("aafd", "float64"),
    ],
)
def test_the_tanks_are_sound_at_the_vertices(method, precision):
    results = zj.run(TANKS, methods=[method], precision=precision, sampling="vertex", trials=50)
    assert_sound(results)
    assert results.rate(method) > 0.9


@pytest.mark.slow
def test_a_log_of_the_differential_equation_is_diagnosed_and_calibrated():
    assert zj.diagnose(TANKS, **tank_log()).events == []
    leaking = tank_log(260, leak=(40.4, 120))
    # With no domain a restart takes in empty tanks, and stays too wide to vouch for a recovery.
    unbounded = zj.diagnose(TANKS, **leaking)
    assert [event.kind for event in unbounded.events] == ["fault"]
    assert "leak-1" in unbounded.events[0].consistent and "domain" in unbounded.mend
    domain = "\ndomain = { lower = [2, 2, 0.5, 0.5], upper = [25, 25, 4, 4] }\ndisturbance ="
    Path("bounded.toml").write_text(TEXT.replace("\ndisturbance =", domain), "utf-8")
    fault, recovery = zj.diagnose("bounded.toml", **leaking).events
    assert 40 < fault.row < 46 and fault.consistent == ("leak-1",)
    assert recovery.kind == "recovery" and 100 < recovery.row <= 120
    bounds = zj.calibrate(TANKS, **tank_log(), margin=0.01)
    assert (bounds.noise.radius < 0.03).all() and (bounds.disturbance.radius < 0.005).all()
    plant = dataclasses.replace(
        TANKS.plant_at(0), disturbance=bounds.disturbance, noise=bounds.noise
    )
    assert zj.diagnose(TANKS.replace(plant=plant), **tank_log()).alarm_row is None


def mean_width(plant, method, steps, generators, **more):
    study = zj.Study(plant, steps=steps, max_generators=generators, methods=[method], **more)
    trace = zj.replay(study).trace
    assert (
        trace.alive.all()
        and (abs(trace.states - trace.estimates.center[:, 0]) <= trace.estimates.radius[:, 0]).all()
    )
    return 2 * trace.estimates.radius.mean()


def test_the_width_on_the_two_state_example():
    def moved(x, u):
        share = x[0] * x[1] / (4 + x[0])
        return [3 * x[0] - x[0] ** 2 / 7 - 4 * share, -2 * x[1] + 3 * share]

    plant = zj.nonlinear_plant(
        next=moved,
        outputs=lambda x, u: [x[0] - jnp.sin(x[1] / 2), (1 - x[0]) * x[1]],
        initial_set=zj.Zonotope([5, 0.5], [[0.5, 1, -0.5], [0.5, 0.5, 0]]),
        initial_state=[5.2, 0.65],
        disturbance=0.5,
        noise=0.2,
    )
    assert mean_width(plant, "current", 100, 20) < 0.398 * 1.02


def test_the_width_on_the_four_tanks():
    bounds = {"initial_set": box([0.5] * 4, REST), "disturbance": 0.002, "noise": 0.025}
    functions = {"next": lambda x, u: x + tank_rates(x, u), "outputs": lambda x, u: x[:2] / 2}
    plant = zj.nonlinear_plant(**functions, **bounds, operating_input=[3, 3])
    pattern = np.array([[0, 0], [-1, -1], [-1, -0.5], [0.5, -1], [0.5, 0.5], [-1, 0.5]])
    inputs = 3 + 1.5 * np.repeat(pattern, 200, axis=0)
    assert mean_width(plant, "kalman", 1200, 100, inputs=inputs) < 0.152 * 1.02


def drain(**more):
    bounds = {"initial_set": box([0.1], [1]), "disturbance": 0.001, "noise": 0.005}
    return zj.nonlinear_plant(outputs=lambda x, u, p: x**2, parameters={"k": 0.2}, **bounds | more)


@pytest.mark.slow
def test_a_grid_over_a_parameter_with_verify_and_tune(monkeypatch):
    # Three steps are not worth half a minute of optimising their code.
    monkeypatch.setattr(
        stepper, "_step", compiler.jit_with(compiler.FOR_ONE_TRIAL)(tuning.Descent.step)
    )

    def plant(cell):
        return drain(next=step, inputs=box([0.1], [0.2]), initial_set=box([cell["doubt"]], [1]))

    def step(x, u, p):
        return x - p["k"] * jnp.sqrt(x) + u

    def modes(cell):
        leak = zj.Mode("leak", parameters={"k": zj.Interval([cell["k"]], [0.001])})
        return [zj.Mode("healthy"), leak]

    grid = {"k": [0.2001, 0.25], "doubt": [0.1]}
    study = zj.Study(plant, modes, steps=4, trials=40, grid=grid, methods=["window"])
    assert zj.verify(study, trials=4).passed
    tuned = zj.tune(study, directions=4, starts=1, iterations=3)
    assert_sound(tuned.results)
    assert tuned.skipped == 0 and tuned.results.counts["isolated"].ravel().tolist() == [0, 40]


@pytest.mark.slow
def test_sets_that_diverge_fail_and_a_domain_keeps_them_in():
    functions = {"next": lambda x, u: 3.9 * x * (1 - x), "outputs": lambda x, u: 0 * x}
    bounds = {"initial_set": box([0.01], [0.4]), "disturbance": 1e-4, "noise": 1}
    for domain, failed in (None, 3), ((0, 1), 0):
        plant = zj.nonlinear_plant(**functions, **bounds, domain=domain)
        modes = [zj.Mode("healthy"), zj.Mode("same", sensor_gain=[2])]
        counts = zj.run(zj.Study(plant, modes, steps=60, trials=3, methods=["kalman"])).counts
        assert (counts["failed"].sum(), counts["wrong"].sum()) == (failed, 0)


def test_a_step_that_is_too_long_is_named(recwarn):
    stiff = {"rates": lambda x, u, p: -200 * p["k"] * x, "sample_time": 1}
    drain(**stiff, substeps=8)
    assert not recwarn
    with pytest.warns(UserWarning, match="step is too long.*Raise substeps to 3"):
        drain(**stiff)


@pytest.mark.parametrize(
    "method", ["interval", "unknown-input", "separating", "joint", "detection"]
)
def test_what_needs_matrices_is_refused_by_name(method):
    with pytest.raises(zj.InputError, match=f"'{method}' needs a linear plant"):
        zj.run(TANKS, methods=[method])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("steps", "steps", "analyze needs a linear plant"),
        ('"0.5*h2"', '"0.5*h5"', "outputs, entry 2: at character 5"),
        ("{ a1 = { lower", "{ b1 = { lower", "parameter 'b1'"),
        ("continuous = true", "", "not rates here"),
        ("sample_time = 1", "sample_time = 1\nA = 1", "A does not apply"),
        ('"h3", "h4"]', '"h3", "sqrt"]', "cannot be a name"),
        ('"0.5*h1"', '"log(-h1)"', "undefined"),
        ("outputs = [", "tables = 3\noutputs = [", "tables must be such as"),
        (
            "outputs = [",
            "tables.c = { x = [1, 1], y = [0, 1] }\noutputs = [",
            "above the one before",
        ),
        ("outputs = [", "tables.c = { x = [0, 1], y = [0, 1, 2] }\noutputs = [", "c.*y"),
        ("outputs = [", "tables.h1 = { x = [0, 1], y = [0, 1] }\noutputs = [", "cannot be a name"),
    ],
)
def test_a_bad_file_is_explained(old, new, words):
    Path("mine.toml").write_text(TEXT.replace(old, new), "utf-8")
    with pytest.raises(zj.InputError, match=words):
        (zj.analyze if old == new else zj.run)("mine.toml")


def test_a_file_s_grid_may_run_over_a_parameter():
    Path("mine.toml").write_text(
        TEXT.replace("a2 = 0.057", 'a2 = "a2"') + "[grid]\na2 = [0.05, 0.06]\n", "utf-8"
    )
    maps = [scenario.problem.models.maps for scenario in zj.load_study("mine.toml").scenarios]
    assert maps[0].moving == maps[1].moving
    assert [own.parameters[0, 0].tolist() for own in maps] == [[0.071, 0.05], [0.071, 0.06]]


def test_the_window_s_bounds_on_a_linear_plant_are_the_exact_ones():
    A, C, w = np.array([[0, -0.5], [1, 1]]), np.array([[-2.0, 1]]), np.array([[-0.12], [0.02]])
    plant = zj.Plant(A, None, C, E=w, disturbance=1, noise=0.2, initial_set=3)
    trial = zj.replay(
        zj.Study(
            plant,
            [zj.Mode("a"), zj.Mode("b", sensor_gain=[1.001])],
            steps=6,
            methods=["window"],
            inject=["a"],
        )
    )
    maps = [np.eye(2, 8)]
    for step in range(6):
        maps.append(A @ maps[-1] + w * np.eye(8)[2 + step])
    rows, y = np.vstack([C @ m for m in maps]), trial.trace.outputs[:, 0]
    constraints = (
        np.r_[rows, -rows],
        np.r_[y + 0.2, 0.2 - y],
        None,
        None,
        [(-3, 3)] * 2 + [(-1, 1)] * 6,
    )
    exact = [[sign * linprog(sign * row, *constraints).fun for row in maps[-1]] for sign in (1, -1)]
    assert trial.window_bounds()[:, -1, 0] == pytest.approx(np.array(exact), abs=1e-9)
    assert len(zj.plot.state_bounds(trial, window=True).axes) == 2
