"""A continuous plant's covers, against the worst course that a search can find within a sample."""

import numpy as np
import pytest
from helpers import box
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import zonojax as zj

HEALTHY = zj.Mode("healthy")
ANY_COURSE = {"lasts": 1}
PIECES = 24


def cover(A, B, E, w, mode, rest=None, unevenness=0):
    bounds = {"disturbance": w, "noise": 1, "initial_set": 1}
    plant = zj.Plant(A, B, np.eye(len(A)), E=E, operating_input=rest, **bounds)
    plant, modes = zj.discretise(plant, [HEALTHY, mode], 1)
    return zj.Model.covering(plant, *modes, unevenness)


def support(model, x, u, aim):
    """The most that aim·x⁺ can be by the model."""
    n, gain = len(x), model.actuator_gain
    A, B, leeway = model.A, model.B, gain.spread * np.abs(u)
    center = A.center @ x + B.center @ (gain.center * u)
    center += model.disturbance.center + model.shared.center[:n]
    driven = np.abs(gain.center * u - model.operating_input) + leeway
    radius = A.spread @ np.abs(x) + B.spread @ driven
    radius += 0 if model.input_spread is None else model.input_spread @ np.abs(u)
    generators = np.c_[B.center * leeway, model.disturbance.generators, model.shared.generators[:n]]
    return aim @ center + np.abs(aim) @ radius + np.abs(aim @ generators).sum()


def worst(choices, x, aim, span=1, one_change=False):
    """The most of aim·x⁺ that is found, if each piece may take any (A, constant rate) it likes.

    With `one_change`, the first half of the choices holds up to some piece, and then the second.
    """
    n = len(x)
    steps = np.array(
        [expm(np.pad(np.c_[A, rate], ((0, 1), (0, 0))) * span / PIECES) for A, rate in choices]
    )

    def climb(allowed):
        course = [own[0] for own in allowed]
        for _ in range(4):
            pulls = [np.r_[aim, 0]]
            for choice in course[:0:-1]:
                pulls.append(pulls[-1] @ steps[choice])
            state = np.r_[x, 1]
            for piece, (pull, own) in enumerate(zip(pulls[::-1], allowed)):
                course[piece] = own[np.argmax(steps[own] @ state @ pull)]
                state = steps[course[piece]] @ state
        return aim @ state[:n]

    every = np.arange(len(steps))
    if not one_change:
        return climb([every] * PIECES)
    before, after = np.split(every, 2)
    return max(climb([before] * k + [after] * (PIECES - k)) for k in range(0, PIECES + 1, 3))


@settings(max_examples=60)
@given(st.integers(0, 2**31), st.booleans(), st.sampled_from([1, 1e4]), st.sampled_from([1, 1e8]))
def test_no_course_leaves_the_cover(seed, one_change, fast, unit):
    random = np.random.default_rng(seed)
    sizes = random.random(5) < 0.6
    M, B, E = random.normal(size=(2, 2)), random.normal(size=(2, 1)), random.normal(size=(2, 1))
    A = 2 * (M - M.T) - np.diag(random.uniform(0.2, 2, 2))
    other_A = A * (1 + 0.3 * sizes[0] * random.uniform(-1, 1, (2, 2)))
    other_B = B * (1 + sizes[1] * random.uniform(-1, 1, (2, 1)))
    rows, units = np.array([[fast], [unit]]), np.array([1, unit])
    A, other_A, B, other_B, E = (
        rows * A / units,
        rows * other_A / units,
        rows * B,
        rows * other_B,
        rows * E,
    )
    gain, w, middle = 1 - 0.8 * sizes[2], 0.3 * sizes[3], sizes[4] * random.normal()
    profile = None if one_change else ANY_COURSE
    mode = zj.Mode("other", A=other_A, B=other_B, actuator_gain=gain, profile=profile)
    model = cover(A, B, E, box([w], [middle]), mode)
    x, u = units * random.normal(size=2) * (seed % 3 > 0), random.normal(size=1)
    ends = [(A, B, 1), (other_A, other_B, gain)]
    if not one_change:
        ends += [(A, other_B, 1), (other_A, B, gain), (A, B, gain)]
    choices = [
        (own_A, own_B @ (g * u) + E[:, 0] * (middle + sign * w))
        for own_A, own_B, g in ends
        for sign in (-1, 1)
    ]
    for aim in random.normal(size=(2, 2)) / units:
        found = worst(choices, x, aim, one_change=one_change)
        assert found <= support(model, x, u, aim) + 1e-9 * (1 + abs(found))


@pytest.mark.parametrize(("other", "excess"), [(-0.9, 1.002), (-0.5, 1.02), (1, 1.3), (-30, 20)])
@pytest.mark.parametrize(("x", "u", "w", "middle"), np.eye(4))
def test_one_state_attains_the_bound_in_the_slower_mode(other, excess, x, u, w, middle):
    """Each cause alone pushes the state furthest if the plant keeps the larger pole throughout."""
    mode = zj.Mode("drifting", A=other, profile=ANY_COURSE)
    model, pole = cover([[-1]], 1, 1, box([w], [middle]), mode), max(other, -1)
    exact = np.exp(pole) * x + np.expm1(pole) / pole * (u + w + middle)
    bound = support(model, np.array([x]), np.array([u]), np.ones(1))
    # A sampled disturbance is within twice the exact one.
    assert exact <= bound <= max(excess, 2 * w) * exact


@pytest.mark.parametrize("profile", [None, ANY_COURSE])
def test_a_pump_that_fails_for_half_a_turn_drives_an_oscillator(profile):
    """Over a whole turn a constant input adds nothing, and one that ends halfway adds 1/π."""
    A = 2 * np.pi * np.array([[0, 1], [-1, 0]])
    model = cover(A, [0, 1], [0, 1], 0, zj.Mode("dead", actuator_gain=0, profile=profile))
    for aim in np.eye(2)[: 2 if profile else 1]:
        bound = max(support(model, np.zeros(2), np.ones(1), sign * aim) for sign in (1, -1))
        assert 1 / np.pi <= bound <= 1.1 / np.pi


def test_a_late_fault_passes_on_what_the_healthy_plant_took_in():
    """The disturbance reaches the second state only once the fault has coupled the two."""
    model = cover(np.zeros((2, 2)), [0, 0], [1, 0], 1, zj.Mode("coupled", A=[[0, 0], [1, 0]]))
    assert 0.5 <= support(model, np.zeros(2), np.zeros(1), np.array([0, 1])) <= 1.001


def test_an_uneven_step_may_take_any_course_too():
    A, B, x, u = (
        np.array([[0, 1], [-4, -1.0]]),
        np.array([[0], [1.0]]),
        np.array([1, -1]),
        np.ones(1),
    )
    mode = zj.Mode("soft", A=0.8 * A, B=2 * B, actuator_gain=0.5, profile=ANY_COURSE)
    model = cover(A, B, B, 0, mode, unevenness=0.1)
    choices = [(a * A, b * g * B[:, 0]) for a in (1, 0.8) for b in (1, 2) for g in (1, 0.5)]
    point = np.r_[x, model.actuator_gain.center * u, 1]
    for aim in np.random.default_rng(0).normal(size=(6, 2)):
        for delay in (-0.1, 0.1):
            timing = delay * aim @ model.slope.center @ point
            timing += abs(delay) * np.abs(aim) @ model.slope.spread @ np.abs(point)
            assert worst(choices, x, aim, 1 + delay) <= support(model, x, u, aim) + timing


def test_a_mode_s_own_B_may_multiply_the_whole_input():
    plant = zj.Plant(0, 1, 1, operating_input=10, disturbance=0, noise=1, initial_set=1)
    model, at_rest = zj.Model.of(plant, zj.Mode("half", B=0.5)), (np.zeros(1), np.array([10.0]))
    assert [support(model, *at_rest, np.array([sign])) for sign in (1, -1)] == [0, 5]


def test_a_change_too_large_to_bound_is_refused():
    A = 1e3 * np.array([[0, 1], [-1, 0]])
    with pytest.raises(zj.InputError, match="'stiff'.*Shorten sample_time"):
        cover(A, [0, 1], [0, 1], 0, zj.Mode("stiff", A=3 * A, profile=ANY_COURSE))
