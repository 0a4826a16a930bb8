"""Sampling an uncertain plant, against SciPy's matrix exponential and against closed forms."""

import dataclasses
import itertools

import numpy as np
import pytest
from helpers import box
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import zonojax as zj
from zonojax.core.systems.expansion import Expansion, exponential, integrals
from zonojax.core.systems.instant import StepUncertainty

SETS = {"noise": 0, "initial_set": 1}


def random_rates(seed, count):
    """A plant that oscillates, perhaps with a stiff row, in untidy units."""
    random = np.random.default_rng(seed)
    turning = random.normal(size=(3, 3))
    A = 2 * (turning - turning.T) - np.diag(random.uniform(0.5, 2, 3))
    A[0] *= 10 ** (4 * random.random() * (seed % 2))
    units = 10 ** random.uniform(-4, 4, 3)
    A = units[:, None] * A / units
    return A, 0.1 / count * A * random.normal(size=(count, 3, 3)), random


@given(st.integers(0, 999), st.sampled_from([1, 3, 13]), st.sampled_from([0, 0.02]))
def test_the_expansion_holds_every_flow(seed, count, free):
    A, slopes, random = random_rates(seed, count)
    rest = free * np.abs(A)
    flow = exponential(Expansion.of(A, np.abs(slopes).sum(axis=0) + rest, slopes), 0.4)
    theta, true = random.choice([-1.0, 1], count), np.eye(3)
    for _ in range(4):  # What lies within the rest changes within the sample.
        own = A + np.tensordot(theta, slopes, 1) + rest * random.choice([-1, 1], (3, 3))
        true = expm(0.1 * own) @ true
    found = flow.center + np.tensordot(theta, flow.slopes, 1)
    if len(flow.curvature):
        found += np.einsum("i,j,ijab->ab", theta, theta, flow.curvature)
    assert np.all(np.abs(true - found) <= flow.rest + 1e-10 * np.abs(true))


def test_one_pole_has_its_taylor_series_and_a_rest_of_the_third_order():
    flow = exponential(Expansion.of(np.array([[-2.0]]), np.array([[0.3]]), np.array([[[0.3]]])), 1)
    terms = [part.item() for part in flow]
    assert terms[:3] == pytest.approx(np.exp(-2) * np.array([1, 0.3, 0.045]), rel=1e-12)
    assert terms[3] == pytest.approx(np.exp(-1.7) - sum(terms[:3]), rel=1e-3)


def test_the_integrals_of_one_pole_are_nearly_exact():
    exact = [(1 - np.exp(-rate)) / rate for rate in (2, 1.7)]
    nominal, stray = (part.item() for part in integrals(np.array([[-2.0]]), np.array([[0.3]]), 1))
    assert exact[0] <= nominal <= 1.02 * exact[0]
    assert exact[1] - exact[0] <= stray <= 1.05 * (exact[1] - exact[0])


def reach_of(model, x, u, delay=0.0):
    """The least and the greatest next state."""
    zero = np.zeros(())
    doubt = (0 * u, zero + delay, zero, zero) if delay else None
    doubt = doubt and StepUncertainty(*doubt)
    point = zj.Zonotope(x, np.zeros((len(x), 1)))
    image = zj.Instant(model, u, np.zeros(1), doubt=doubt).transition(point).image(point)
    return np.asarray(image.center - image.radius), np.asarray(image.center + image.radius)


def test_a_slower_pole_passes_on_more_of_the_disturbance():
    def sampled(A):
        return zj.discretise(zj.Plant(A, 1, 1, disturbance=box([1], [0.5]), **SETS), [], 1)[0]

    def highest(plant):
        return reach_of(zj.Model.of(plant), np.zeros(1), np.zeros(1))[1]

    plant = sampled(zj.Interval(-2, 0.3))
    rebuilt = zj.Plant(plant.A, plant.B, 1, E=plant.E, disturbance=plant.disturbance, **SETS)
    more = 1.5 * ((1 - np.exp(-1.7)) / 1.7 - (1 - np.exp(-2)) / 2)
    for own in plant, rebuilt:
        assert more <= highest(own) - highest(sampled(-2)) <= 1.05 * more


def held(A, B, x, u, time):
    both = expm(time * np.block([[A, B], [np.zeros((1, 3))]]))
    return both[:2] @ np.r_[x, u]


@pytest.mark.parametrize("delay", [0, -0.04, 0.04])
@pytest.mark.parametrize("fault", ["gain", "stiffness"])
def test_the_cover_holds_a_change_at_any_time_in_a_step_of_any_length(fault, delay):
    A, slope, B = np.array([[0, 1], [-30.0, -1]]), np.array([[0, 0], [-1.0, 0]]), np.eye(2)[:, 1:]
    parameters = {"k": zj.Parameter(zj.Interval(30, 1), A=slope)}
    plant = zj.Plant(A, B, [1, 0], disturbance=0, parameters=parameters, steady=True, **SETS)
    own = {"actuator_gain": [0.2]} if fault == "gain" else {"parameters": {"k": 24}}
    plant, modes = zj.discretise(plant, [zj.Mode("healthy"), zj.Mode("fault", **own)], 0.4)
    cover = zj.Model.covering(plant, *modes, unevenness=0.1 if delay else 0)
    x, u = np.array([0.01, -0.02]) * (fault != "gain"), np.ones(1)
    lower, upper = reach_of(cover, x, u, delay)
    reached = []
    for change, share in itertools.product((-1, 1), np.linspace(0, 1, 21)):
        before = A + change * slope
        after = (before, 0.2 * B) if fault == "gain" else (A - 6 * slope, B)
        between = held(before, B, x, u, share * (0.4 + delay))
        reached.append(held(*after, between, u, (1 - share) * (0.4 + delay)))
    assert np.all((lower <= reached) & (reached <= upper))
    assert delay or np.all(upper - lower <= 6 * np.ptp(reached, axis=0))


def test_what_cannot_be_sampled_is_refused():
    parameters = {"rate": zj.Parameter(zj.Interval(2, 0.3), A=-1)}
    plant = zj.Plant(-2, 1, 1, disturbance=0, parameters=parameters, **SETS)
    sampled = zj.discretise(plant, [], 0.1)[0]
    with pytest.raises(zj.InputError, match="sample it again"):
        dataclasses.replace(sampled, A=0.5)
    with pytest.raises(zj.InputError, match="in continuous time too"):
        zj.Model.of(sampled, zj.Mode("leak", A=0.7, continuous=False))
    with pytest.raises(zj.InputError, match="too wide to bound"):
        zj.discretise(zj.Plant(zj.Interval(-1, 400), 1, 1, disturbance=0, **SETS), [], 1)
