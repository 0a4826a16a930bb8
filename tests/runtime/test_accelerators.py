"""What only an accelerator gets, run on the CPU behind a mock of the device."""

import functools
import re
from fractions import Fraction
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import KINDS, SAMPLES, command, lp_gauge, programme

import zonojax as zj
from zonojax.command.cli.descriptions import DESCRIPTIONS
from zonojax.command.tasks import benchmarking
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.maths.kernels import simplex, solvers
from zonojax.studies.trials import engine

STUDY = SAMPLES / "three-pumps.toml"


@pytest.fixture
def on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@functools.cache
def programmes():
    """Programmes of every kind, with points of gauge 1."""
    made = [programme(seed, 5, 30, kind) for seed in range(25) for kind in KINDS]
    scaled = [(G, r / gauge) for G, r in made if (gauge := lp_gauge(G, r)) > 0]
    return tuple(map(np.array, zip(*scaled)))


@pytest.mark.parametrize(("dtype", "verdict_only"), [("float64", False), ("float32", True)])
def test_the_accelerator_s_solver_agrees_with_highs(on_a_gpu, dtype, verdict_only):
    nothing = np.zeros((5, 0), dtype)

    @jax.jit
    @jax.vmap
    def bound(G, r):
        slack = 4 * np.finfo(dtype).eps * (abs(r) + abs(G).sum(axis=1))
        found = solvers.direction.twin(True, nothing, nothing[:0], G, r, slack, verdict_only)
        return zj.checked_bound(G, r, found[0], slack)

    G, r = programmes()
    for gauge in (0.97, 1.03):
        bounds = np.array(bound(G.astype(dtype), (gauge * r).astype(dtype)))
        assert ((bounds > 1) == (gauge > 1)).all()
        assert verdict_only or bounds == pytest.approx(gauge, rel=1e-6)


def test_the_simplex_method_gives_up_no_plain_programme():
    G, r = map(np.array, zip(*(programme(seed, 8, 70, "plain") for seed in range(100))))
    _, upper, holds = jax.jit(jax.vmap(lambda G, r: simplex.solve(G, r, r, False, 1e-7)))(G, r)
    assert holds.all()
    np.testing.assert_allclose(upper, list(map(lp_gauge, G, r)), rtol=1e-6)


def test_a_bound_survives_a_division_that_is_two_units_too_high():
    random, exact = np.random.default_rng(0), np.vectorize(lambda v: Fraction(float(v)), "O")
    for columns in (1, 3):
        G, r = (
            random.uniform(0.1, 2, (2000, 1, count)).astype("float32") for count in (columns, 1)
        )
        bounds = np.array(jax.vmap(zj.checked_bound)(G, r[:, 0], np.ones((2000, 1), "float32")))
        # Three steps up from the rounded quotient are over two from the true one.
        raised = (bounds.view("int32") + 3).view("float32")
        assert (exact(raised) <= exact(r[:, 0, 0]) / exact(G[:, 0]).sum(axis=1)).all()


@pytest.mark.parametrize(
    ("capability", "precision"),
    [("7.5", "float32"), ("8.9", "float32"), ("8.0", "float64"), ("gfx90a", "float64")],
)
def test_the_default_precision_suits_the_gpu(on_a_gpu, monkeypatch, capability, precision):
    monkeypatch.setattr(
        jax, "local_devices", lambda: [SimpleNamespace(compute_capability=capability)]
    )
    study = zj.load_study(STUDY)
    assert engine.precision_of(study) == precision
    assert engine.precision_of(study.replace(precision="float64")) == "float64"


def test_lanes_fit_the_study_and_rows_leave_no_remainder(on_a_gpu):
    def layout(name, method, trials):
        study, batches = study_and_batches(name, {"methods": [method], "trials": trials})
        return engine.choose_layout(batches[method].at(0), study)

    assert layout("four-tank", "aafd", 4).at_once == 1024
    assert layout("four-tank", "aafd", 1000)[1:] == (131_072, 1, 16_384)
    shared = layout("four-tank-detection", "kalman", 100_000)
    assert shared.lockstep and shared.rows % shared.at_once == 0


@pytest.mark.slow
def test_the_benchmark_passes_the_cpu_and_would_fail_a_device_that_differs(capsys, monkeypatch):
    monkeypatch.setattr(benchmarking, "_LEAST_AGREEMENT", {"aafd": 0.99})
    code, out, _ = command(capsys, *DESCRIPTIONS["benchmark"].example.split())
    assert code == 0 and out.count(" ok\n") == 4 and "324 trials" in out
    assert len(re.findall(r"float\d+ +jax ", out)) == 2 and "Self-check" in out
    results = zj.run("four-tank", methods=["aafd"], trials=2, precision="float32")
    shifted = results.trials()
    shifted.loc[::20, "step"] += 1
    assert not benchmarking._measure(results, shifted).passed
