"""An empty subclass of a part is taken for its parent, and one that changes anything is not."""

import jax
import numpy as np
import pytest

import zonojax as zj
from zonojax.core.diagnosis.inputs import StudyInput
from zonojax.maths.numerics.pytrees import acting_class
from zonojax.maths.sets.generator_factors import Factors
from zonojax.studies.methods.remarks import input_remark
from zonojax.studies.verification.aggregate import recipe_of


def empty(parent):
    class Empty(parent):
        """It adds nothing but this."""

    return Empty


def test_only_a_subclass_that_adds_nothing_acts_as_its_parent():
    class Called(zj.Girard):
        def __call__(self, generators, count):
            return 2 * super().__call__(generators, count)

    class Stepped(zj.Predictor):
        def step(self, *arguments):
            return super().step(*arguments)

    assert acting_class(empty(empty(zj.Girard))()) is zj.Girard
    assert acting_class(empty(Called)()) is Called
    assert acting_class(Stepped(zj.KalmanGain())) is Stepped


@pytest.mark.parametrize("reduction", [zj.Combastel, zj.Girard])
def test_an_empty_reduction_traces_to_its_parents_kernel(reduction):
    def program(kind):
        return jax.make_jaxpr(lambda G: Factors.plain(G).reduced(4, kind()))(np.ones((2, 9)))

    assert str(program(empty(reduction))) == str(program(reduction))


@pytest.mark.parametrize("rule", [StudyInput, zj.AAFDInput])
def test_empty_parts_are_reported_and_verified_as_their_parents(rule):
    def method(kind):
        observer = kind(zj.Predictor)(kind(zj.ExclusionNormGain)(), kind(zj.Combastel)())
        return zj.Method(observer, kind(rule)(), kind(zj.GaugeTest)())

    problem = zj.load_study("four-tank").scenarios[0].problem
    parent = method(lambda kind: kind)
    assert recipe_of(method(empty), problem) == recipe_of(parent, problem) is not None
    assert input_remark(method(empty), problem) == input_remark(parent, problem)
