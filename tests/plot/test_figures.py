import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.studies.trials.results import Outline, Results


def test_a_zonotope_is_drawn_through_its_vertices():
    zonotope = box([1, 2], [3, 0]) + zj.Zonotope([0, 0], [[1], [1]])
    (patch,) = zj.plot.zonotope(zonotope).patches
    drawn = np.unique(patch.get_xy(), axis=0)
    assert drawn == pytest.approx(np.unique(zonotope.vertices(), axis=0))


def test_a_figure_says_which_methods_are_statistical():
    grid = {"loss": [0.1, 0.2]}
    outline = Outline(["window", "bayes"], ["weak"], grid, 1, 3, [False], [False], False)
    results = Results(outline._replace(statistical=["bayes"]), list)
    results.counts["trials"] += 1
    for draw in zj.plot.success_maps, zj.plot.steps, zj.plot.delays, zj.plot.errors, zj.plot.costs:
        labels = [text.get_text() for text in draw(results).legends[0].get_texts()]
        assert labels == ["window", "bayes (statistical)"]


@pytest.mark.parametrize(
    "values, scale", [([64, 4, 8, 16], "log"), ([1, 2, 3], "linear"), ([0, 1, 10, 100], "linear")]
)
def test_an_axis_of_sizes_gets_whole_ticks_on_the_scale_that_spreads_it(values, scale):
    results = Results(Outline(["a"], ["weak"], {"n": values}, 1, 3, [False], [False], False), list)
    results.counts["trials"] += 1
    results.counts["detected"] += 1
    for draw in zj.plot.success_maps, zj.plot.delays, zj.plot.errors:
        ax = draw(results).axes[0]
        assert ax.get_xscale() == scale and not (ax.get_xticks() % 1).any()
