"""Each bound under the promise on the limits, where it is attained: nearly reached, and not passed.

The plant has one state, x⁺ = a x + b g u ± lag |u| + w and y = s c x + v, under u = kp (r - y). Its
worst case is worked out by hand, or simulated with every unknown at its worst end.
"""

import dataclasses

import equinox as eqx
import numpy as np
import pytest

import zonojax as zj
from zonojax.core.control.loop import Loop
from zonojax.core.control.refusals import Start, check_certified, ranges
from zonojax.core.control.tubes import STRETCHES
from zonojax.core.diagnosis.bank import Bank, Reading
from zonojax.core.diagnosis.inputs import InputSequence
from zonojax.logs.monitoring.takeover import takeover_bank
from zonojax.maths.numerics.pytrees import take
from zonojax.size_limits import LIMITS


@dataclasses.dataclass
class Case:
    """All cases have arrays of the same shapes. A name with a d is the radius of an interval."""

    a: float = 0.9
    b: float = 0.2
    kp: float = 0.5
    w: float = 0.01
    v: float = 0.0
    x0: float = 1e-6
    da: float = 0.0
    db: float = 0.0
    dc: float = 0.0
    dg: float = 0.0
    ds: float = 0.0
    lag: float = 0.0
    reference: tuple = (0, 0, 0, 0, 0)
    most: float = 100.0

    def problem(self, limited="states"):
        def interval(centre, radius):
            return zj.Interval([[centre]], [[radius]])

        matrices = interval(self.a, self.da), interval(self.b, self.db), interval(1, self.dc)
        bounds = {"disturbance": self.w, "noise": self.v, "initial_set": self.x0}
        plant = zj.Plant(*matrices, inputs=self.most, **bounds)
        gains = {
            "actuator_gain": zj.Interval([1], [self.dg]),
            "sensor_gain": zj.Interval([1], [self.ds]),
        }
        problem = zj.Problem.of(plant, [zj.Mode("only", **gains)], max_generators=8)
        models = dataclasses.replace(problem.models, input_spread=np.full((1, 1, 1), self.lag))
        controller = zj.Controller(kp=self.kp, reference=self.reference)
        loop = Loop.of(plant, controller, {limited: (-1, 1)}, problem.input_set, models, None)
        return dataclasses.replace(problem, models=models, loop=loop)

    def highest_states(self, first_input=None, steps=200):
        """The highest x at each step, which is the highest from the highest x before it."""
        highest = [self.x0]
        for step in range(steps):
            x, r = highest[-1], self.reference[min(step, len(self.reference) - 1)]
            readings = [
                (1 + side * self.ds) * (1 + side * self.dc) * x + side * self.v for side in (-1, 1)
            ]
            inputs = [self.kp * (r - y) for y in readings]
            if step == 0 and first_input is not None:
                inputs = [first_input]
            pushes = [
                (self.b + side * self.db) * (1 + side * self.dg) * u + self.lag * abs(u)
                for u in inputs
                for side in (-1, 1)
            ]
            highest.append((self.a + self.da) * x + max(pushes) + self.w)
        return np.array(highest)


def highest_in_tubes(tubes, x0=Case.x0):
    """What the filter's tubes allow the first signal to reach from the highest initial state."""
    offset = x0 - tubes.centres[0]
    highest = offset @ tubes.maps + np.abs(offset) @ tubes.map_radii + tubes.reach[0, 1]
    return highest.reshape(STRETCHES, -1)[:, 0].max() + np.finfo(float).eps * tubes.rounding[0]


def assert_attained(problem, worst, share=0.01):
    """Both the check at the start and the filter's tubes."""
    tubes = take(problem.loop.certificates.of_models, 0)
    for bound in ranges(problem.loop, "float64")[0, 1, 0], highest_in_tubes(tubes):
        assert worst <= bound <= (1 + share) * worst


# The steady worst state is (w + b kp v) / (1 - the largest pole).
STEADY = {
    "disturbance": (Case(), 0.01 / 0.2),
    "noise": (Case(v=0.3), (0.01 + 0.1 * 0.3) / 0.2),
    "A": (Case(da=0.05), 0.01 / 0.15),
    "B": (Case(db=0.1), 0.01 / 0.15),
    "C": (Case(dc=0.5), 0.01 / 0.15),
    "actuator": (Case(dg=0.5), 0.01 / 0.15),
    "sensor": (Case(ds=0.5), 0.01 / 0.15),
    "input_spread": (Case(lag=0.1), 0.01 / 0.15),
    "slow": (Case(a=0.9999, kp=0, da=5e-5, w=1e-5), 1e-5 / 5e-5),
}


@pytest.mark.parametrize("name", STEADY)
def test_the_controller_alone_can_reach_its_bound(name):
    case, worst = STEADY[name]
    assert_attained(case.problem(), worst)


def test_an_interval_on_c_widens_the_true_output():
    assert_attained(Case(dc=0.5).problem("outputs"), 1.5 * 0.01 / 0.15)


def test_an_interval_grows_with_the_state_from_which_the_tubes_start():
    tubes = take(Case(dc=0.5, w=1e-6).problem("outputs").loop.certificates.of_models, 0)
    assert 1.5 * 0.7 <= highest_in_tubes(tubes, 0.7) <= 1.01 * 1.5 * 0.7


def test_b_and_the_actuator_may_be_high_together():
    # With positive feedback the pole is largest at the largest b and g: 0.5 + 0.3 × 1.5 × 0.5.
    assert_attained(Case(a=0.5, kp=-0.5, db=0.1, dg=0.5).problem(), 0.01 / 0.275)


@pytest.mark.parametrize("da", [0, 0.002])
def test_the_tail_past_the_last_stretch_counts(monkeypatch, da):
    # So small a limit ends the horizon after 64 steps, when half of a state is still left.
    monkeypatch.setitem(LIMITS, "numbers in a proof of the limits", 5000)
    assert_attained(Case(a=0.99, kp=0, w=0.001, da=da).problem(), 0.001 / (0.01 - da), 0.1)


@pytest.mark.parametrize("reference", [(0, 0, 1, 1, 1), (0, 2, 2, 0, 0), (0, 1, -1, 3, 0)])
def test_the_reference_counts_while_it_moves_and_after(reference):
    case = Case(reference=reference)
    assert_attained(case.problem(), case.highest_states().max())


def test_intervals_grow_with_the_reference():
    # The bound is loose here: it takes the way from x = 0 to the rest as if it might overshoot.
    assert_attained(Case(da=0.05, reference=(1,) * 5).problem(), (0.1 + 0.01) / 0.15, 0.25)


def test_the_initial_set_counts():
    highest = ranges(Case(x0=0.7).problem().loop, "float64")[0, 1, 0]
    assert 0.7 <= highest <= 0.7001


def test_a_controller_that_may_saturate_is_refused():
    def check(most):
        problem = Case(v=0.3, most=most).problem()
        check_certified([Start(problem.loop, problem.models, problem.names)])

    # The noise pushes x to 0.2, and then turns round: u = -0.5 (0.2 + 0.3).
    check(0.2501)
    with pytest.raises(zj.InfeasibleError, match=r"input 1 from -0\.25\d* to 0\.25"):
        check(0.2499)


def test_before_an_alarm_a_fault_may_begin_at_the_worst_moment():
    plant = zj.Plant(0.9, 0.2, 1, disturbance=0.01, noise=0.01, initial_set=1e-6)
    modes = [zj.Mode("healthy"), zj.Mode("late", A=0.5, C=2)]
    problem = zj.Problem.of(plant, modes, late_onset=True, limits={"outputs": (-1, 1)})
    # The healthy plant takes x to 0.1 and the fault doubles y. From the start, it gives 2 × 0.02.
    assert 0.2 <= ranges(problem.loop, "float64")[1, 1, 0] <= 0.201
    covers = takeover_bank(problem, zj.Method()).problem.loop.certificates.of_covers
    for observer, worst in enumerate([0.1, 0.04, 0.2]):
        assert worst <= highest_in_tubes(take(covers, observer)) <= 1.01 * worst


@eqx.filter_jit
def _first_input(bank):
    return bank.choose(bank.init(Reading(np.zeros(1)), np.zeros(1))).input[0]


def filtered_probe(case):
    """The input at step 0, after y = 0, when the method asks for the largest."""
    method = zj.Method(input_rule=InputSequence(np.array([[case.most]])))
    return float(_first_input(Bank(case.problem(), method)))


PROBED = {
    "disturbance": Case(w=0.1),
    "actuator": Case(dg=0.2),
    "B": Case(db=0.05),
    "B and actuator": Case(db=0.05, dg=0.2),
    "input_spread": Case(lag=0.05),
    # The noise is so large that y = 0 says nothing of x.
    "own radius": Case(x0=0.5, kp=0, v=1e3),
    "own radius and A": Case(x0=0.5, kp=0, v=1e3, da=0.05),
    "reference": Case(reference=(0, 0, 5, 0, 0)),
}


@pytest.mark.parametrize("name", PROBED)
def test_a_filtered_probe_can_reach_the_limit(name):
    case = PROBED[name]
    assert 0.99 <= case.highest_states(filtered_probe(case)).max() <= 1


def test_a_filtered_probe_leaves_the_controller_just_short_of_saturating():
    case = Case(kp=8, v=0.02, most=2)
    after = case.highest_states(filtered_probe(case))[1]
    assert 0.99 * 2 <= 8 * (after + 0.02) <= 2


def test_intervals_magnify_the_rounding_of_float32():
    """The highest pole is so near 1 that rounding it raises the worst state by 3e-5 of itself."""
    case = Case(a=0.5, kp=0, w=1e-5, x0=1e-14, da=0.4994)
    worst = case.w / (1 - float(np.float32(case.a) + np.float32(case.da)))
    loop = case.problem().loop
    assert ranges(loop, "float64")[0, 1, 0] < worst <= ranges(loop, "float32")[0, 1, 0]
    assert ranges(loop, "float32")[0, 1, 0] <= 1.01 * worst
