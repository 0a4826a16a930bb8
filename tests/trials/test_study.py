"""What a `Study` makes of its parts, before anything runs."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.core.diagnosis.problem import resting_input

BOUNDS = {"disturbance": 0.005, "noise": 0.01, "initial_set": 0.02, "inputs": box([1])}
LAG = zj.Plant(0.8, 0.2, 1, **BOUNDS)
LOOP = {"controller": zj.Controller(kp=1, ki=0.2), "limits": zj.Limits(outputs=(-1, 1))}


def test_none_removes_nothing_and_says_how_to():
    study = zj.Study(LAG, **LOOP)
    with pytest.warns(UserWarning, match=r"study.without\('limits'\)"):
        assert study.replace(limits=None, trials=None).limits is study.limits
    assert study.without("limits").scenarios[0].problem.loop.limits is None
    assert zj.load_study("tanks-under-pi").without(*LOOP).scenarios[0].problem.loop is None
    with pytest.raises(zj.InputError, match="Did you mean 'limits'"):
        study.without("limit")


@pytest.mark.parametrize("D", [0, np.zeros((1, 1)), zj.Interval([[0]], 0)])
def test_a_D_of_zeros_makes_no_algebraic_loop(D):
    problem = zj.Study(dataclasses.replace(LAG, D=D), **LOOP).scenarios[0].problem
    assert problem.models.D is None and problem.loop.certificates is not None


def test_a_D_that_is_zero_in_one_cell_stays():
    study = zj.Study(
        lambda cell: dataclasses.replace(LAG, D=cell["d"]),
        controller=zj.Controller(ki=0.2),
        grid={"d": [0, 0.1]},
    )
    assert [one.problem.models.D.center.item() for one in study.scenarios] == [0, 0.1]


def test_equations_take_the_absolute_input_and_the_controller_counts_from_the_operating_one():
    tank = zj.nonlinear_plant(
        next=lambda x, u: x + u - 0.2 * jnp.sqrt(x),
        outputs=lambda x, u: x + u,
        operating_input=[0.2],
        **BOUNDS | {"initial_set": box([0.01], [1])},
    )
    problem = zj.Problem.of(tank, controller=zj.Controller(ki=0.1))
    assert resting_input(problem).tolist() == problem.loop.law.operating_input.tolist() == [0.2]
    model = problem.model(0)
    assert not np.r_[model.operating_input, model.bias, model.disturbance.center].any()
