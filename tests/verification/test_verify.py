import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SAMPLES, command, needs_exact

import zonojax as zj
from zonojax.studies.methods import catalogue

THREE_PUMPS = SAMPLES / "three-pumps.toml"


@pytest.mark.parametrize(
    ("study", "method"),
    [
        ("four-tank", "exclusion-radius"),
        pytest.param(THREE_PUMPS, "exclusion-norm", marks=pytest.mark.slow),
        pytest.param(THREE_PUMPS, "window:3", marks=pytest.mark.slow),
        (SAMPLES / "every-fault.toml", "aafd"),
        pytest.param("joint-example", "degree", marks=[needs_exact, pytest.mark.slow]),
        pytest.param("joint-example", "joint", marks=[needs_exact, pytest.mark.slow]),
        pytest.param(THREE_PUMPS, "exclusion-stable", marks=[needs_exact, pytest.mark.slow]),
    ],
)
def test_the_fast_path_agrees_with_the_exact_one(study, method, capsys):
    code, out, _ = command(
        capsys, "verify", study, "--methods", method, "--trials", 1 if study == "four-tank" else 10
    )
    assert code == 0, out
    assert "exclusions confirmed" in out


class Reckless(zj.AbstractTest):
    def __call__(self, evidence, memory, precise):
        return 1.5 * jnp.max(abs(evidence.residual.center) / evidence.residual.radius), None


def test_an_unsound_method_fails(capsys, monkeypatch):
    monkeypatch.setitem(catalogue._ALL.tests, "hull", lambda _: Reckless())
    code, out, _ = command(capsys, "verify", THREE_PUMPS, "--methods", "hull", "--trials", 5)
    assert code == 1
    assert any("exclusions confirmed" in line and "FAILED" in line for line in out.splitlines())


@pytest.mark.slow
def test_a_gain_that_is_not_what_it_claims_fails():
    class Detuned(zj.KalmanGain):
        def __call__(self, forecast):
            return 0.9 * forecast.kalman_gain()

    checks = zj.verify(
        THREE_PUMPS, methods={"m": zj.Method(zj.Predictor(Detuned()))}, trials=2
    ).checks["m"]
    assert [check.name for check in checks if check.passed is False] == ["F-radius, fast path"]


def test_without_the_extra_a_call_says_what_to_install(monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "cvxpy", None)
    with pytest.raises(zj.InputError, match=r'pip install "\.\[exact\]"'):
        zj.h_infinity_gain(zj.Nominal(*[np.eye(1)] * 5))
