import numpy as np
import pytest
from helpers import SAMPLES, assert_sound, lp_gauge, needs_exact

import zonojax as zj
from zonojax.core.diagnosis.separation import pair_differences
from zonojax.studies.exact import separating

PROBLEM = zj.load_study("five-models").scenarios[0].problem
OPTIMA = [(2, 8.60810), (1, 10.16102)]


@needs_exact
@pytest.mark.parametrize(("order", "optimum"), OPTIMA)
def test_the_exact_path_on_five_models(order, optimum):
    design = zj.separating_input(PROBLEM, order=order, solver="exact", first_output=False)
    assert design.cost == pytest.approx(optimum, abs=2e-5)
    assert design.separation == pytest.approx(1.0001, abs=1e-6)


@pytest.mark.parametrize(("order", "optimum"), OPTIMA)
def test_the_gradient_path_is_certified_and_within_two_percent(order, optimum):
    design = zj.separating_input(PROBLEM, order=order, first_output=False)
    assert design.certified
    assert optimum - 1e-4 <= design.cost <= 1.02 * optimum
    pairs = pair_differences(PROBLEM, 2, False)
    assert min(lp_gauge(G, c + T @ design.inputs.ravel()) for c, T, G, _ in zip(*pairs)) > 1


@needs_exact
def test_both_exact_formulations_agree_under_uncertain_gains(monkeypatch):
    plant = zj.Plant(
        0.5,
        1,
        1,
        disturbance=zj.Zonotope.box([0.1]),
        noise=zj.Zonotope.box([0.1]),
        initial_set=zj.Zonotope([0], []),
        inputs=zj.Ball([0], 2),
    )
    problem = zj.Problem.of(
        plant, [zj.Mode("a"), zj.Mode("b", actuator_gain=zj.Interval([0.4], [0.1]))], steps=1
    )
    # The outputs differ by 0.6 u, and their spreads add up to 0.4 + 0.1 u.
    for facets in (2000, 0):
        monkeypatch.setattr(separating, "_MAX_FACETS", facets)
        assert zj.separating_input(problem, solver="exact", margin=0).cost == pytest.approx(
            0.8, abs=1e-4
        )
    with pytest.raises(zj.InfeasibleError, match="Lengthen the horizon"):
        zj.separating_input(problem, solver="exact", margin=2)


@pytest.mark.slow
def test_a_certified_input_isolates_every_mode_at_the_vertices():
    study = zj.load_study(SAMPLES / "every-fault.toml")
    assert zj.separating_input(study.scenarios[0].problem).certified
    results = zj.run(study, methods=["separating"])
    assert_sound(results)
    assert results.rate("separating") == 1


def test_without_a_guarantee_the_best_input_is_marked_as_such():
    design = zj.separating_input(PROBLEM, 1)
    assert not design.certified
    assert np.abs(design.inputs).max() <= 9


@needs_exact
@pytest.mark.parametrize("order", [1, 2])
def test_a_solver_that_is_out_of_time_says_so(order):
    problem = zj.load_study("five-models").scenarios[0].problem
    with pytest.raises(zj.InputError, match="there may be one. Raise time_limit"):
        zj.separating_input(problem, 3, order=order, solver="exact", time_limit=1e-6)
