"""The proof of the limits: sound at any length, in any units, and clear when it fails."""

import re
import tracemalloc
import warnings

import numpy as np
import pytest
from helpers import box
from scipy import signal

import zonojax as zj
from zonojax.core.control import following, responses
from zonojax.core.control.refusals import ranges
from zonojax.core.control.tubes import STRETCHES
from zonojax.maths.numerics.pytrees import take
from zonojax.size_limits import LIMITS
from zonojax.studies.trials.cell_table import Table
from zonojax.studies.trials.loops import check_loops

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOUNDS = {"disturbance": 0.005, "noise": 0.01, "initial_set": 0.02, "inputs": 1.0}
LAG = zj.Plant(0.8, 0.2, 1, **BOUNDS)
MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=zj.Interval([0.8], [0.03]))]
PI = zj.Controller(kp=1, ki=0.2)
WIDE = {"outputs": (-1, 1)}


def checked(plant, modes=MODES[:1], precision="float64", filter=True, **more):
    problem = zj.Problem.of(plant, modes, simulated=False, **more)
    check_loops([{}], [problem], precision, filter)
    return problem


def worst_outputs(A, B, C, kp, start, references, steps):
    """The highest y at each step, for x⁺ = A x + B kp (r - C x - v) + w with LAG's bounds."""
    flow, entries = A - kp * B @ C, np.hstack([0.005 * np.eye(len(A)), 0.01 * kp * B])
    x, seen, width, highest = start, C, 0.0, []
    for step in range(steps):
        highest.append((C @ x).item() + width)
        x = flow @ x + kp * B[:, 0] * references[min(step, len(references) - 1)]
        width += np.abs(seen @ entries).sum()
        seen = seen @ flow
    return np.array(highest)


@pytest.mark.parametrize("seed", range(4))
def test_long_spans_and_shared_rows_hold_every_future(monkeypatch, seed):
    # With these sizes, a small loop is bounded as a slow one with a very long reference is.
    monkeypatch.setattr(responses, "_NUMBERS_AT_ONCE", 2**9)
    monkeypatch.setattr(following, "MOST_ROWS", 7 if seed % 2 else 2**16)
    random = np.random.default_rng(seed)
    turn = random.uniform(0.02, 0.3)
    A = 0.97 * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    B, C, references = np.array([[0.1], [0.02]]), np.array([[1.0, 0]]), random.normal(size=20)
    mode = zj.Mode("weak", actuator_gain=zj.Interval([0.9], [0.1]))
    loop = {"controller": zj.Controller(kp=0.1, reference=references), "limits": WIDE}
    problem = zj.Problem.of(zj.Plant(A, B, C, **BOUNDS), [mode], **loop)
    tubes = take(problem.loop.certificates.of_models, 0)
    for step in 0, 4, 18, 19, 25:
        start = random.normal(size=2) * random.choice([0, 0.1, 3])
        centre, reach = tubes.at(step)
        offset = start - centre
        bounds = offset @ tubes.maps + np.abs(offset) @ tubes.map_radii + reach[1]
        later = references[min(step, 19) :]
        worst = max(worst_outputs(A, g * B, C, 0.1, start, later, 400).max() for g in (0.8, 1))
        assert worst <= bounds.reshape(STRETCHES, -1)[:, 0].max() <= 3 * worst
    corners = 0.02 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    futures = [
        worst_outputs(A, g * B, C, 0.1, start, references, 400)
        for g in (0.8, 1)
        for start in corners
    ]
    assert np.max(futures) <= ranges(problem.loop, "float64")[0, 1, 0] <= 3 * np.max(futures)


def test_the_memory_does_not_grow_with_the_loop_s_slowness():
    def peak_and_range(slowest):
        poles = np.linspace(0.9, slowest, 12)
        plant = zj.Plant(np.diag(poles), 1 - poles, np.ones(12), **BOUNDS)
        tracemalloc.start()
        problem = zj.Problem.of(plant, limits={"states": (-99, 99)})
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak, ranges(problem.loop, "float64")[0, 1, 11]

    (quick, _), (slow, highest) = peak_and_range(0.998), peak_and_range(0.9999)
    assert slow < 2 * quick and 0.005 / 1e-4 <= highest < 1.01 * 0.005 / 1e-4


def test_a_second_s_lag_at_100_khz_is_proved():
    system = signal.StateSpace(-1, 1, 1, 0)
    plant = zj.from_state_space(system, sample_time=1e-5, **BOUNDS | {"initial_set": 1e-6})
    problem = checked(plant, controller=zj.Controller(kp=4), limits=WIDE)
    assert ranges(problem.loop, "float64")[0, 1, 0] == pytest.approx((0.005 + 0.04) / 5, rel=0.01)


def test_a_loop_that_is_too_slow_is_refused_by_name_unless_it_has_no_filter():
    plant = zj.Plant(1 - 1e-11, 1e-11, 1, **BOUNDS)
    with pytest.raises(zj.InputError, match=f"{LIMITS['numbers in a proof of the limits']:,}"):
        checked(plant, limits=WIDE)
    assert checked(plant, limits=WIDE, filter=False).loop.limits is not None


def test_the_proof_is_the_same_in_any_units():
    def highest(state_units, input_unit, output_unit):
        units = np.array(state_units)
        A = np.array([[0.9, 0.2], [-0.1, 0.7]]) * units[:, None] / units
        plant = zj.Plant(
            zj.Interval(A, 0.01 * np.abs(A)),
            np.array([0.1, 0.3]) * units / input_unit,
            np.array([1, 0.5]) * output_unit / units,
            disturbance=box(0.01 * units),
            noise=0.01 * output_unit,
            initial_set=box(0.01 * units),
            inputs=input_unit,
        )
        gain = input_unit / output_unit
        controller = zj.Controller(kp=gain, ki=0.1 * gain, reference=0.1 * output_unit)
        limits = {"outputs": (-output_unit, output_unit)}
        problem = checked(plant, MODES, controller=controller, limits=limits, late_onset=True)
        return ranges(problem.loop, "float32") / [output_unit, input_unit]

    np.testing.assert_allclose(highest([1e-9, 1e7], 1e8, 1e-6), highest([1, 1], 1, 1), rtol=1e-6)


def test_float32_allows_for_the_rounding_of_readings_at_an_operating_point():
    plant = zj.Plant(0.8, 0.2, 1, operating_output=1e5, **BOUNDS | {"initial_set": 1e-6})
    problem = zj.Problem.of(plant, controller=zj.Controller(kp=1), limits={"states": (-1, 1)})
    noise = 0.01 + np.spacing(np.float32(1e5)) / 2
    assert ranges(problem.loop, "float32")[0, 1, 0] >= (0.005 + 0.2 * noise) / 0.4


def motor(order, gear=1.0):
    """A speed, the angle that sums it, and the sum of that, in this order."""
    A = np.array([[-1, 0, 0], [gear, 0, 0], [0, 1, 0]])[np.ix_(order, order)]
    speed = np.eye(3)[0, order]
    system = signal.StateSpace(A, speed[:, None], speed[None], 0)
    return zj.from_state_space(system, sample_time=0.1, **BOUNDS)


@pytest.mark.parametrize(("order", "gear"), [([0, 1, 2], 1), ([2, 1, 0], 1e4), ([1, 0, 2], 1e4)])
def test_a_state_that_no_limit_depends_on_need_not_settle(order, gear):
    alone = zj.from_state_space(signal.StateSpace(-1, 1, 1, 0), sample_time=0.1, **BOUNDS)
    loop = {"controller": PI, "limits": WIDE}
    found, right = (checked(plant, MODES, **loop).loop for plant in (motor(order, gear), alone))
    np.testing.assert_allclose(ranges(found, "float64"), ranges(right, "float64"), rtol=1e-3)


def test_a_state_that_counts_and_does_not_settle_is_named():
    limits = {"states": ([-np.inf, -np.inf, -1], [np.inf, np.inf, 1])}
    with pytest.raises(zj.InfeasibleError, match="state 3 does not settle"):
        checked(motor([0, 2, 1]), controller=PI, limits=limits)
    # The output does not see the first state, but might by its interval.
    plant = zj.Plant([[1, 0.1], [0, 0.9]], [0, 0.1], zj.Interval([[0, 1]], 0.01), **BOUNDS)
    with pytest.raises(zj.InfeasibleError, match="state 1 does not settle"):
        checked(plant, controller=PI, limits=WIDE)


def pasted_limits_do(seed, precision):
    """Refuse a random loop, and take what the message says. None if no limits would do."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(3, 3))
    A *= random.uniform(0.5, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    B, C = random.normal(size=(3, 2)), random.normal(size=(2, 3))
    level = random.choice([0, 30, 1e9 if precision == "float64" else 100]) * np.ones(2)
    gain = np.linalg.inv(C @ np.linalg.solve(np.eye(3) - A, B))
    controller = zj.Controller(kp=0.05 * gain, ki=0.02 * gain)
    modes = [MODES[0], zj.Mode("weak", actuator_gain=zj.Interval([0.9, 1], [0.02, 0]))]
    ends = {
        "output": np.array([level - 1e-3, level + 1e-3]),
        "input": np.outer([-1, 1], [1e-4] * 2),
    }

    def refusal(inputs=None):
        lower, upper = ends["input"]
        inputs = inputs or box((upper - lower) / 2, (upper + lower) / 2)
        bounds = BOUNDS | {"initial_set": 1e-5, "inputs": inputs, "operating_output": level}
        loop = {"controller": controller, "limits": {"outputs": ends["output"]}}
        try:
            checked(zj.Plant(A, B, C, **bounds), modes, precision, late_onset=seed % 2, **loop)
        except zj.InfeasibleError as error:
            return str(error)
        return ""

    if "no limits would do" in (message := refusal()):
        return None
    for kind, index, low, high in re.findall(r"(\w+) (\d) from (\S+) to (\S+?)[;.] ", message):
        ends[kind][:, int(index) - 1] = float(low), float(high)
    radius = re.search(r"radius of (\S+)\. ", refusal(zj.Ball(np.zeros(2), 1e-4)))[1]
    if "float32" not in message:
        precision = "float32"
    return refusal() == refusal(zj.Ball(np.zeros(2), float(radius))) == ""


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 80), marks=pytest.mark.slow)])
def test_the_narrowest_limits_are_accepted_when_pasted(precision, seeds):
    found = [pasted_limits_do(seed, precision) for seed in seeds]
    assert False not in found and found.count(True) >= len(seeds) / 3


@pytest.mark.parametrize("outputs", [{}, (None, None)])
def test_limits_that_limit_nothing_are_not_taken_in_silence(outputs):
    with pytest.raises(zj.InputError, match="outputs: is empty"):
        checked(LAG, limits={"outputs": outputs, "states": (-1, 1)})
    with pytest.warns(UserWarning, match="nothing is limited"):
        checked(LAG, limits={"outputs": (-np.inf, np.inf)})


@pytest.mark.parametrize("more", [{}, {"limits": WIDE, "filter": False}])
def test_an_unstable_loop_is_warned_of(more):
    pole = np.abs(np.linalg.eigvals([[0.8 + 0.2, -0.2 * 0.2], [-1, 1]])).max()
    with pytest.warns(UserWarning, match=f"unstable in the mode 'healthy'.* modulus {pole:.1f}"):
        checked(zj.Plant(0.8, -0.2, 1, **BOUNDS), controller=PI, **more)


def test_instability_is_seen_at_any_rate_in_any_mode_and_through_feedthrough():
    fast = zj.from_state_space(signal.StateSpace(-1, 1, 1, 0), sample_time=1e-6, **BOUNDS)
    with pytest.warns(UserWarning, match="modulus 1.000001"):
        zj.Monitor(fast, controller=zj.Controller(kp=-2))
    with pytest.warns(UserWarning, match="unstable in the mode 'reversed'"):
        checked(LAG, [MODES[0], zj.Mode("reversed", actuator_gain=-1)], controller=PI)
    with pytest.warns(UserWarning, match="unstable"):
        checked(zj.Plant(0.8, 0.2, 1, 15, **BOUNDS), controller=zj.Controller(ki=0.2))


def test_integrators_are_not_called_unstable():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    plain = motor([0, 1, 2])
    A, B, C = turn.T @ plain.A.center @ turn, turn.T @ plain.B.center, plain.C.center @ turn
    modes = [MODES[0], zj.Mode("dead", actuator_gain=0)]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        checked(zj.Plant(A, B, C, **BOUNDS), modes, controller=PI)
    assert seen == []


def test_cells_with_a_zero_gain_or_an_infinite_limit_share_a_shape_and_keep_their_bounds():
    def controller(cell):
        reference = [0.1] if cell["kd"] else [0, 0.05, 0.1]
        return zj.Controller(kp=1, ki=cell["ki"], kd=cell["kd"], reference=reference)

    def limits(cell):
        return {"outputs": (-cell["y"], cell["y"]), "states": (-cell["x"], np.inf)}

    grid = {"ki": [0, 0.1], "kd": [0, 0.2], "y": [np.inf, 1], "x": [np.inf, 1]}
    study = zj.Study(LAG, MODES, controller=controller, limits=limits, grid=grid, onset=[0, 3])
    problems = [scenario.problem for scenario in study.scenarios]
    assert any(Table.of(study.scenarios, "float32").varies)
    check_loops(study.cells, problems, "float64", True)
    for index, problem in enumerate(problems):
        own = zj.Problem.of(
            LAG, MODES, late_onset=True, simulated=False, **study.loop_at(index)
        ).loop
        padded = problem.loop.certificates
        if own.certificates is None:
            assert not padded.watched.any() and (np.abs(padded.ends) > 1e20).all()
            continue
        size, signals = own.certificates.of_covers.rounding_slopes.shape[1:]
        found = padded.of_covers.maps.reshape(2, 3, STRETCHES, 3)
        np.testing.assert_array_equal(
            found[:, :size, :, :signals].reshape(2, size, -1), own.certificates.of_covers.maps
        )
        assert not found[:, size:].any() and not found[..., signals:].any()
        np.testing.assert_array_equal(padded.ends[:, :signals], own.certificates.ends)


@pytest.mark.slow
def test_a_padded_cell_runs_as_it_does_alone():
    study = zj.Study(
        LAG,
        MODES,
        controller=lambda cell: zj.Controller(kp=1, ki=cell["ki"]),
        limits=lambda cell: {"outputs": (-0.3, 0.3), "states": (-cell["x"], cell["x"])},
        grid={"ki": [0, 0.1], "x": [np.inf, 0.2]},
    )
    alone = study.replace(grid={"ki": [0], "x": [np.inf]})
    padded, right = (zj.replay(own, "probing").trace.inputs for own in (study, alone))
    assert np.abs(right).max() > 0.5
    np.testing.assert_allclose(padded, right, atol=1e-9)
