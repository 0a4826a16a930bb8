"""The tolerances that the results give are those with which the trials were simulated."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from helpers import SAMPLES
from scipy.linalg import expm

import zonojax as zj
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.studies.trials import drawn, engine

BOUNDS = {"disturbance": 0, "noise": 0.004, "initial_set": 0.02, "steady": True}
A = np.array([[0.93, 0.11], [-0.37, 0.81]])
B = np.array([0.02, 0.13])
BY_K = np.array([[0, 0.002], [-0.01, 0]])
U = 1.7


def spring(cell):
    """Where the damping's radius is 0, k takes its place among the coefficients."""
    k = zj.Parameter(zj.Interval(37, 4.1), A=BY_K)
    radius = [[0, 0], [0, cell["radius"]]]
    return zj.Plant(zj.Interval(A, radius), B, [1, 0], parameters={"k": k}, **BOUNDS)


MODES = [
    zj.Mode("healthy"),
    zj.Mode("weak", actuator_gain=0.68),
    zj.Mode("worn", B=zj.Interval([[0.02], [0.1]], [[0], [0.017]]), steady=True),
]
STUDY = zj.Study(
    spring, MODES, inputs=[U], steps=6, trials=50, methods=["kalman"], grid={"radius": [0.023, 0]}
)


def recursion(x, steps):
    states = [x]
    for matrix, drive in steps:
        states.append(matrix @ states[-1] + drive)
    return states


def test_the_stored_values_give_a_replay_s_states(monkeypatch):
    monkeypatch.setattr(drawn, "_BLOCK", 16)
    monkeypatch.setattr(
        engine.Engine, "spans", lambda *_: [range(37), range(37, 71), range(71, 100)]
    )
    results = zj.run(STUDY, out="out")
    trials = zj.load_results("out").trials()
    assert list(trials.columns[-6:-3]) == ["A_2_2", "k", "worn.B_2_1"]
    assert trials.A_2_2.isna().equals(trials.radius == 0)
    assert trials["worn.B_2_1"].isna().equals(trials.injected == "weak")
    assert trials.k.nunique() == 100
    for _, row in trials.iloc[[0, 41, 98, 99, 100, 143, 199]].iterrows():
        states = zj.replay(
            STUDY, injected=row.injected, cell=row.cell, trial=row.trial
        ).trace.states
        matrix = A + (row.k - 37) * BY_K
        matrix[1, 1] = row.A_2_2 if row.radius else A[1, 1]
        column = 0.68 * B if row.injected == "weak" else np.array([B[0], row["worn.B_2_1"]])
        np.testing.assert_allclose(
            states, recursion(states[0], [(matrix, column * U)] * 6), atol=1e-12
        )

    written = pandas.read_csv("out/trials.csv")
    np.testing.assert_allclose(written.iloc[:, -6:-3], trials.iloc[:, -6:-3], rtol=1e-13)
    assert "nan" not in Path("out/trials.csv").read_text()
    assert results.of_method("kalman").trials().equals(trials)
    assert Path("out/tolerances.png").exists()
    ax = zj.plot.tolerances(results).axes[1]
    weak = trials[trials.injected == "weak"]
    bins = weak.assign(won=weak.status == "isolated").groupby((weak.k - 32.9) // 0.82)
    assert (ax.get_title(), ax.get_xlabel()) == ("weak", "k") and 0 < bins.won.mean().mean() < 1
    np.testing.assert_allclose(ax.lines[0].get_xydata(), bins[["k", "won"]].mean())


@pytest.mark.slow
def test_a_continuous_plant_s_values_act_until_a_late_mode_replaces_them():
    rates = np.array([[0, 1], [-43.0, -2.9]])
    plant = zj.Plant(zj.Interval(rates, [[0, 0], [3.7, 0]]), B, [1, 0], **BOUNDS)
    stiff = zj.Mode("stiff", A=zj.Interval(1.3 * rates, [[0, 0], [0, 0.4]]), steady=True)
    plant, modes = zj.discretise(plant, [zj.Mode("healthy"), stiff], 0.03)
    changes = {"simulation": zj.Simulation(onset_lead=0), "precision": "float32", "onset": 2}
    study = zj.Study(plant, modes, inputs=[U], steps=5, trials=4, methods=["kalman"], **changes)
    row = zj.run(study).trials().iloc[3]
    before, after = rates.copy(), 1.3 * rates
    before[1, 0], after[1, 1] = row.A_2_1, row["stiff.A_2_2"]

    def step(matrix):
        both = expm(0.03 * np.block([[matrix, B[:, None]], [np.zeros((1, 3))]]))
        return both[:2, :2], both[:2, 2] * U

    states = zj.replay(study, trial=3).trace.states
    exact = recursion(states[0], [step(before)] * 2 + [step(after)] * 3)
    np.testing.assert_allclose(states, exact, atol=1e-6)


def ranges(study):
    study, batches = study_and_batches(study, {"methods": ["kalman"]})
    return drawn.StudyTolerances(study, batches["kalman"]).ranges


def test_only_what_acts_on_the_simulated_plant_gets_a_column():
    study = STUDY.replace(grid={"radius": [0.023]})
    assert ranges(study)["k"] == pytest.approx([32.9, 41.1])
    fixed = zj.Mode("worn", B=MODES[2].B, steady=True, actual={"B": [0.02, 0.1]})
    assert list(ranges(study.replace(modes=[MODES[0], fixed]))) == ["A_2_2", "k"]
    known = zj.Simulation(parameters={"k": 36})
    assert list(ranges(study.replace(simulation=known))) == ["A_2_2", "worn.B_2_1"]
    assert ranges(SAMPLES / "three-pumps.toml") == {}


def test_a_name_that_is_taken_gets_an_underscore_and_vertices_stay_vertices():
    grid = {"radius": [0.023], "k": [1]}
    trials = zj.run(STUDY, grid=grid, sampling="vertex").trials()
    assert set(trials.k) == {1} and sorted(set(trials.k_)) == pytest.approx([32.9, 41.1])


def test_results_without_tolerances_have_no_such_figure():
    with pytest.raises(zj.InputError, match="drew no tolerances"):
        zj.plot.tolerances(zj.load_results(SAMPLES / "results-format-1"))
