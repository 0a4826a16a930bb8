"""Many logs bound their offsets apart from their noise, unless the offsets are a slow wandering."""

import numpy as np
import pytest
import scipy.signal

from zonojax.logs.fitting.fit_relations import fit_relations
from zonojax.maths.relations.checking import Checker

SIGNALS = 8


def machine(random, rows=60):
    return random.uniform(-1.3, 1.3) + random.normal(0, 0.6, (rows, SIGNALS))


def wandering(random):
    noise = random.normal(0, 0.1, 1000)
    slow = scipy.signal.lfilter([1], [1, -0.99], noise)[-60:, None]
    return slow + random.normal(0, 0.3, (60, SIGNALS))


def relations_of(tables):
    return fit_relations(tables, list("abcdefgh"), 0, np.zeros(SIGNALS), 0.25, alone=True)[0]


def alarms(relations, table):
    return Checker(relations, np.zeros(SIGNALS)).check(table)[0].margins.max() > 1


def test_wear_beyond_a_fleet_s_offsets_is_found():
    random = np.random.default_rng(0)
    relations = relations_of([machine(random) for _ in range(20)])
    assert not any(alarms(relations, machine(random, 200)) for _ in range(10))
    assert alarms(relations, 3.5 + random.normal(0, 0.6, (64, SIGNALS)))


@pytest.mark.parametrize(("make", "logs"), [(wandering, 20), (machine, 9)])
def test_few_logs_or_wandering_signals_keep_the_wide_bounds(make, logs):
    random = np.random.default_rng(0)
    relations = relations_of([make(random) for _ in range(logs)])
    assert relations.bounds[:, :SIGNALS].min() > 6  # Standard deviations.
