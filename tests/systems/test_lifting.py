"""The equations of the state and the tolerances together, at the corners where they are tight."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box, study_of

import zonojax as zj
from zonojax.core.systems.lifting import Lifted
from zonojax.core.systems.parameters import tolerances_of

SETS = {"disturbance": 0, "noise": 0, "initial_set": 1}
# x is within 3 ± 0.5, and θ within 0.25 ± 0.5.
BOUNDS = zj.Interval([3, 0.25], [0.5, 0.5])
U = 2.0


@eqx.filter_jit
def equations(model):
    lifted = Lifted(zj.Instant(model, [U], [0.0]), box(BOUNDS.radius, BOUNDS.center), BOUNDS)
    return lifted.transition(), lifted.measurement()


def worst_share(model, which, true):
    """The most of its room that the equation needs, over the corners and any further unknown."""
    equation = jax.device_get(equations(jax.tree.map(jnp.asarray, model))[which])
    misses = []
    for *signs, other in itertools.product((-1, 1), repeat=3):
        z = BOUNDS.center + BOUNDS.radius * signs
        misses.append(true(*z, other) - equation.matrix[0] @ z - equation.spread.center[0])
    return np.abs(misses).max() / equation.spread.radius[0]


def with_rate(A, **more):
    rate = zj.Parameter(zj.Interval(7, 2), A=0.05, B=-0.1, C=0.2, D=0.3)
    point = {"operating_input": [0.5], "operating_output": [9]}
    return zj.Plant(A, 1, 1, parameters={"rate": rate}, steady=True, **SETS | point | more)


def test_the_step_is_exact_but_for_the_product_of_two_errors():
    def moved(x, theta, _):
        return (0.5 + 0.1 * theta) * x + (1 - 0.2 * theta) * (U - 0.5)

    assert worst_share(zj.Model.of(with_rate(0.5)), 0, moved) == pytest.approx(1)


def test_a_modes_range_that_is_not_steady_stays_free():
    def moved(x, theta, other):
        return (0.3 + 0.1 * theta + 0.04 * other) * x + (1 - 0.2 * theta) * (U - 0.5)

    leak = zj.Mode("leak", A=zj.Interval(0.3, 0.04))
    assert worst_share(zj.Model.of(with_rate(0.5), leak), 0, moved) == pytest.approx(1)


def test_the_output_under_an_uncertain_sensor():
    def sensed(x, theta, other):
        return (0.8 + 0.1 * other) * ((1 + 0.4 * theta) * x + 0.6 * theta * (U - 0.5) + 9)

    drift = zj.Mode("drift", sensor_gain=zj.Interval([0.8], [0.1]))
    assert worst_share(zj.Model.of(with_rate(0.5), drift), 1, sensed) == pytest.approx(1)


def test_a_sampled_pole_is_linearised_where_the_tolerance_lies():
    plant = zj.Plant(zj.Interval(-2, 0.1), 0, 1, steady=True, **SETS)
    model = zj.Model.of(zj.discretise(plant, [], 1)[0])
    assert 0.9 < worst_share(model, 0, lambda x, theta, _: np.exp(-2 + 0.1 * theta) * x) <= 1


def test_a_cover_takes_a_tolerance_that_its_mode_replaces_as_free():
    plant = zj.Plant(
        0.5, 1, 1, parameters={"a": zj.Parameter(zj.Interval(0.5, 0.1), A=1)}, steady=True, **SETS
    )
    modes = [zj.Mode("healthy"), zj.Mode("jump", parameters={"a": 0.45})]
    cover = jax.tree.map(lambda leaf: leaf[1], zj.Problem.of(plant, modes, late_onset=True).covers)

    def moved(x, theta, other):
        return (0.45 if other > 0 else 0.5 + 0.1 * theta) * x + U

    assert worst_share(cover, 0, moved) <= 1


def test_the_unknowns_of_the_plant_come_first_and_keep_their_places():
    A = zj.Interval([[0.5, 0.1], [0, 0.7]], [[0, 0.01], [0, 0]])
    mass = {"mass": zj.Parameter(zj.Interval(3, 0.2), B=[0, -0.1])}
    plant = zj.Plant(A, [0, 1], [1, 0], parameters=mass, steady=True, **SETS)
    leak = zj.Mode("leak", A=zj.Interval(A.center, [[0, 0], [0, 0.2]]), steady=True)
    found = [(own.name, own.radius, list(own.effects)) for own in tolerances_of(plant, leak)]
    assert found == [("A_1_2", 0.01, []), ("mass", 0.2, ["B"]), ("leak.A_2_2", 0.2, ["A"])]
    with pytest.warns(UserWarning, match="none of the tolerances on A"):
        zj.Problem.of(plant, [zj.Mode("healthy"), zj.Mode("leak", A=A.center)])


@pytest.mark.parametrize(
    "given, complaint",
    [
        ({"parameters": {"k": zj.Parameter(1)}}, "parameters.k: give A, B, C or D"),
        ({"parameters": {"k": zj.Parameter(1, A=[1, 2])}}, "parameters.k: A has size 2"),
        ({"parameters": {"k": 1}}, "a Parameter for each name"),
        ({"parameters": {"A_1_1": zj.Parameter(1, A=1)}}, "such names are for entries"),
        ({"steady": "yes"}, "Give True or False"),
    ],
)
def test_bad_parameters_are_refused(given, complaint):
    with pytest.raises(zj.InputError, match=complaint):
        zj.Plant(0.5, 1, 1, **SETS | given)


def test_a_tolerance_in_an_equations_output_is_no_feedthrough():
    plant = zj.nonlinear_plant(
        next=lambda x, u, p: 0.5 * x + u,
        outputs=lambda x, u, p: p["scale"] * x,
        parameters={"scale": zj.Interval(2, 0.1)},
        **SETS | {"initial_set": box([1]), "inputs": box([1])},
    )
    assert plant.D is None


def test_a_descriptor_keeps_named_tolerances_and_refuses_those_of_entries():
    plant = """[plant]
    steady = true
    descriptor = 4
    A = 2
    C = 1
    disturbance = { radius = 0 }
    noise = { radius = 0.1 }
    initial_set = { radius = 1 }
    """
    named = study_of(plant + "parameters.k = { center = 2, radius = 0.4, A = 1 }").plant_at(0)
    assert zj.Model.of(named).tolerances.slopes["A"].item() == pytest.approx(0.1)
    with pytest.raises(zj.InputError, match="would mix the tolerances"):
        study_of(plant.replace("A = 2", "A = { center = 2, radius = 0.4 }"))
