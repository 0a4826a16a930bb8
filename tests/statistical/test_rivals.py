"""The statistical tests against their theorems and an independent filter library."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.core.statistical.noise_terms import threshold

STUDY = zj.load_study("who-wins").replace(grid={"scale": [1]})
LAG = zj.Plant(0.8, 0.2, 1, disturbance=0.02, noise=0.05, initial_set=box([0.02]), inputs=box([1]))
MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.9)]


@pytest.mark.parametrize(
    ("law", "terms", "expected"),
    [
        ("zero-mean", 10, (9.99, 10)),
        ("zero-mean", 100, (36.73, 51.32)),
        ("unimodal", 10, (6.29, 8.15)),
        ("unimodal", 100, (21.33, 29.94)),
    ],
)
def test_the_chernoff_thresholds(law, terms, expected):
    found = [threshold(np.ones(terms), chance, law) for chance in (1e-3, 1e-6)]
    assert found == pytest.approx(expected, rel=2e-3)


def test_the_likelihoods_are_those_of_pykalman():
    pykalman = pytest.importorskip("pykalman")
    plant = STUDY.plant_at(0)
    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.9, 1, 1])]
    trace = zj.replay(zj.Study(plant, modes, steps=8, inputs=[1, -1, 1]), "bayes").trace
    for gain, ours in zip((1, 0.9), trace.banks.test_memory.weights[-1]):
        W, V, X = (
            s.generators @ s.generators.T / 3
            for s in (plant.disturbance, plant.noise, plant.initial_set)
        )
        drive = plant.B.center @ [gain, -1, 1]
        theirs = pykalman.KalmanFilter(
            plant.A.center, plant.C.center, W, V, drive, np.zeros(2), np.zeros(3), X
        )
        assert ours == pytest.approx(theirs.loglikelihood(trace.outputs), rel=1e-9)


def test_a_bounded_risk_buys_power_and_is_not_shown_as_certain():
    results = zj.run(STUDY, methods=["bounded-risk:0.2", "bounded-risk:1e-9"])
    assert results.rate("bounded-risk:0.2") > 0.9 > results.rate("bounded-risk:1e-9") > 0.5
    assert results.error_rate("bounded-risk:0.2")[0] < 0.2
    # Held noise breaks its law. The errors that follow are not held against any guarantee.
    held = zj.run(STUDY, methods=["bounded-risk:0.2"], sampling="held", out="results")
    assert held.counts["mistaken"].any() and not held.counts["wrong"].any()
    stored = zj.load_results("results")
    for text in str(stored), stored.table(), stored.table("latex"):
        assert "not certain" in text and "the risk is not promised, as held noise" in text
    assert "For bounded-risk:0.2: the inputs are the study's own." in str(stored)
    assert stored.summary().mistaken.sum() == (stored.trials().status == "mistaken").sum()


@pytest.mark.slow
@pytest.mark.parametrize("onset", [0, [0, 10]])
def test_the_rivals_keep_their_risk_under_their_own_noise(onset):
    methods = ["bayes:0.05", "cusum:0.05", "chi-square:0.05"]
    modes = [MODES[0], zj.Mode("weak", actuator_gain=0.8), zj.Mode("strong", actuator_gain=1.2)]
    settings = {"steps": 25, "trials": 4000, "inputs": [1], "sampling": "gaussian", "onset": onset}
    results = zj.run(zj.Study(LAG, modes, methods=methods, inject=["healthy", "weak"], **settings))
    for method in methods:
        assert results.error_rate(method)[1] < 0.05 and results.rate(method, "weak") > 0.5


def test_what_no_theorem_covers_is_refused():
    with pytest.raises(zj.InputError, match="inputs that ignore the outputs"):
        zj.run(zj.Study(LAG, MODES, methods=["bounded-risk"]))
    with pytest.raises(zj.InputError, match="only for the study's given inputs"):
        zj.run(STUDY, methods=["bounded-risk"], settings={"bounded-risk": {"input": "aafd"}})
    with pytest.raises(zj.InputError, match="statistical"):
        zj.diagnose(zj.Study(LAG, MODES), inputs=[1, 1], outputs=[0, 0], method="bayes")
    with pytest.raises(zj.InputError, match="between 0 and 1"):
        zj.run(STUDY, methods=["bayes:2"])


class Hasty(zj.AbstractBankTest):
    def __call__(self, evidence, memory):
        return jnp.array([0.0, 2.0]), memory


def test_a_user_s_test_across_modes_is_counted_as_statistical():
    results = zj.run(zj.Study(LAG, MODES, trials=4, methods={"hasty": zj.Method(test=Hasty())}))
    assert (results.counts["mistaken"].sum(), results.counts["wrong"].sum()) == (4, 0)


def test_names_stay_text_in_both_tables():
    from zonojax.wording import latex_table, markdown_table

    rows = [{"a_b": "[x] | 5% & $y$\\"}]
    assert r"{[}x] \textbar{} 5\% \& \$y\$\textbackslash{} \\" in latex_table(rows, 1, [])
    assert r"| \[x\] \| 5% \& \$y\$\\ |" in markdown_table(rows, 1, [])
