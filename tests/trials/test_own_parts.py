"""A user's part is known by the program that it traces to."""

from collections.abc import Callable

import jax
import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.runtime.identity import program_digest

MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.9)]
SETTINGS = {}


def plant(cell):
    return zj.Plant(cell["a"], 1, 1, disturbance=0.01, noise=0.01, initial_set=box([1]))


def study(*poles):
    return zj.Study(plant, MODES, steps=3, trials=200, inputs=[[1.0]], grid={"a": poles})


def rates(study, method, **more):
    results = zj.run(study, methods={"mine": method}, progress=False, **more)
    return results.summary().isolated.tolist()


class FromGlobal(zj.AbstractGainRule):
    def __call__(self, forecast):
        return SETTINGS["share"] * forecast.kalman_gain()


class Damped(zj.AbstractGainRule):
    share: float

    def __call__(self, forecast):
        return self.share * forecast.kalman_gain()


class Wrapped(zj.AbstractGainRule):
    function: Callable

    def __call__(self, forecast):
        return self.function(forecast)


def is_slow(problem):
    return problem.model(0).A.center[0, 0] > 0.5


@pytest.mark.slow
def test_an_edited_rule_gets_neither_old_code_nor_old_results(monkeypatch):
    method = zj.Method(zj.Predictor(FromGlobal()))
    monkeypatch.setitem(SETTINGS, "share", 1.0)
    before = rates(study(0.99), method, out="results")
    assert rates(study(0.99), method, out="results") == before
    monkeypatch.setitem(SETTINGS, "share", 0.0)
    edited = rates(study(0.99), method)
    assert edited == rates(study(0.99), zj.Method(zj.Predictor(Damped(0.0)))) != before
    with pytest.raises(zj.InputError, match="holds other results"):
        rates(study(0.99), method, out="results")


def test_a_monitor_runs_the_edited_rule(monkeypatch):
    widths = []
    for share in (1.0, 0.0):
        monkeypatch.setitem(SETTINGS, "share", share)
        monitor = zj.Monitor(plant({"a": 0.99}), method=zj.Method(zj.Predictor(FromGlobal())))
        band = monitor.run(np.zeros(5), np.zeros(5))
        widths.append(band.upper[-1, 0] - band.lower[-1, 0])
    assert widths[0] < 0.2 and widths[1] > 1.9


def test_each_cell_runs_with_its_own_python_floats():
    def design(kind):
        return lambda problem: zj.Method(zj.Predictor(Damped(kind(is_slow(problem)))))

    found = rates(study(0.1, 0.99), design(float))
    assert found == rates(study(0.1, 0.99), design(lambda share: np.array(share, float)))
    assert found[1] > 100


def test_cells_whose_functions_differ_get_a_program_each_and_equal_ones_share_one():
    def design(share_of):
        def method(problem):
            share = float(share_of(problem))
            return zj.Method(zj.Predictor(Wrapped(lambda f: share * f.kalman_gain())))

        return method

    def groups(share_of):
        changes = {"methods": {"mine": design(share_of)}}
        return study_and_batches(study(0.1, 0.99, 0.2), changes)[1]["mine"].cells

    assert groups(is_slow) == ([0, 2], [1]) and groups(lambda _: 1) == ([0, 1, 2],)
    assert rates(study(0.1, 0.99), design(is_slow))[1] > 100


def test_an_if_on_a_number_that_differs_between_cells_gets_a_clear_error():
    class Switched(Damped):
        def __call__(self, forecast):
            return forecast.kalman_gain() * (1 if self.share else 0)

    with pytest.raises(zj.InputError, match="differs between the cells"):
        rates(study(0.1, 0.99), lambda p: zj.Method(zj.Predictor(Switched(bool(is_slow(p))))))


def test_an_edited_plant_function_is_called_again(monkeypatch):
    edited = study(0.5).replace(plant=lambda _: plant({"a": SETTINGS["a"]}))
    for pole in (0.1, 0.9):
        monkeypatch.setitem(SETTINGS, "a", pole)
        assert edited.scenarios and edited.replace().scenarios[0].problem.models.A.center[0] == pole


def test_the_digest_sees_constants_deep_inside_and_nothing_else():
    def digest(last):
        table = np.r_[np.zeros(5000), last]
        inner = jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y + table, x))
        return program_digest(inner, np.zeros(5001))

    assert digest(1.0) == digest(1.0) != digest(1 + 1e-6)


def test_a_numpy_constant_is_read_anew_and_in_full_after_a_use_in_float32():
    gains = np.array([0.1])

    def scaled(x):
        return x * gains

    with float64_enabled(False):
        compiled, x = jax.jit(scaled), np.ones(1, np.float32)
        compiled(x)
        before = program_digest(scaled, x)
        compiled(x)
        gains[0] = 0.3
        assert program_digest(scaled, x) != before
        compiled(x)
    image = zj.enclose(scaled, zj.Zonotope.box([0.0], [1.0]))
    assert abs(image.center[0] - 0.3) <= image.radius[0] < 1e-14


def test_an_edit_behind_a_user_s_jit_is_seen_and_the_user_s_caches_stay(monkeypatch):
    traces, table = [], np.array([1.0])

    @jax.jit
    def unrelated(x):
        traces.append(x)
        return x * table

    share = jax.jit(lambda: SETTINGS["share"] * table[0])
    method = zj.Method(zj.Predictor(Wrapped(lambda f: share() * table * f.kalman_gain())))
    unrelated(1.0)
    found = []
    for value in (1.0, 0.0):
        monkeypatch.setitem(SETTINGS, "share", value)
        found.append(rates(study(0.99), method, precision="float32")[0])
    unrelated(1.0)
    assert found[0] > 100 > found[1] and len(traces) == 1
