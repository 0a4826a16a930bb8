"""The intervals of rates over several injected modes, whose trials share their noise."""

import numpy as np
import pytest

from zonojax.studies.trials.engine import Part
from zonojax.studies.trials.intervals import pooled_interval, wilson_interval
from zonojax.studies.trials.results import Outline, Results
from zonojax.studies.trials.trial import Outcome, Status


@pytest.mark.parametrize("shared", [0, 0.5, 1])
@pytest.mark.parametrize("rate", [0.002, 0.04, 0.5])
def test_a_pooled_interval_holds_the_rate_19_times_in_20(shared, rate):
    """Each of four modes takes its draw's common verdict with the chance `shared`."""
    random, shape = np.random.default_rng(0), (1000, 300, 4)
    common, own = random.random((*shape[:2], 1)) < rate, random.random(shape) < rate
    counts = np.where(random.random(shape) < shared, common, own).sum(axis=2)
    low, high = pooled_interval(counts.sum(axis=1), (counts**2).sum(axis=1), 1200, 4)
    held = np.mean((low <= rate) & (rate <= high))
    assert held >= 0.93 and (rate < 0.5 or held <= 0.97)


def test_modes_that_always_err_together_count_as_one():
    outline = Outline(["rival"], ["a", "b", "c"], {}, 100, 5, [False] * 3, [False] * 3, False)
    status = np.where(np.arange(100) < 20, Status.MISTAKEN, Status.ISOLATED)
    status = np.broadcast_to(status[:, None], (1, 100, 3))
    results = Results(outline, list)
    results.add(Part(0, Outcome(status, *[np.zeros_like(status)] * 10)))
    assert results.error_rate("rival") == pytest.approx([0.2, *wilson_interval(20, 100)])
