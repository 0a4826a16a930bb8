"""Random combinations of features against simulator.py. Each must be sound, or be refused.

For the draws from FIRST up to LAST:
    PYTHONPATH=tests python tests/monitoring/test_combinations.py FIRST LAST
"""

import sys
import warnings
from collections import Counter

import equinox as eqx
import jax
import numpy as np
import pytest
from random_studies import controller_of, study_of
from simulator import MODES, ROWS, Kind, RandomPlant

import zonojax as zj
from zonojax.core.control.refusals import Start, check_starts, ranges
from zonojax.core.diagnosis.bank import Bank, Reading
from zonojax.core.diagnosis.inputs import Choice
from zonojax.maths.numerics.precision import float64_enabled, in_precision
from zonojax.studies.methods.catalogue import named_method

# The chance of each feature. These change the compiled program, so ten draws on end share them.
IN_THE_PROGRAM = {
    "continuous": 0.5,
    "feedthrough": 0.25,
    "intervals": 0.15,
    "scheduling": 0.12,
    "equations": 0.12,
    "steady": 0.25,
    "missing": 0.25,
}
IN_THE_DATA = {"rest": 0.6, "units": 0.5, "stiff": 0.2, "profile": 0.35}
# What only one way of running has: a log, a live monitor, or the bank as a study runs it.
ROUTES = {
    "log": {"gaps": 0.4, "jitter": 0.25, "stamps": 0.15},
    "live": {"controller": 0.7, "limits": 0.5},
    "bank": {"controller": 0.4, "limits": 0.3, "float32": 0.7, "early": 0.3},
}
METHODS = ["two-speed", "kalman", "window", "current", "strips", "steady", "hull", "interval"]
NEEDS = {"stiff": "continuous", "jitter": "continuous", "stamps": "continuous"}


def drawn(number):
    """The kind of plant, the route and the method of this draw."""
    shared = np.random.default_rng([0, number // 10])
    own = np.random.default_rng([1, number])
    route = shared.choice(list(ROUTES))
    method = shared.choice(METHODS, p=[0.2, 0.15, 0.3, 0.07, 0.07, 0.07, 0.07, 0.07])
    sizes = shared.integers(2, 4), shared.integers(1, 3), shared.integers(1, 3)
    chances = IN_THE_PROGRAM | ROUTES[route]
    names = [name for name, chance in chances.items() if shared.random() < chance]
    names += [name for name, chance in IN_THE_DATA.items() if own.random() < chance]
    names = [name for name in names if NEEDS.get(name, name) in names]
    if "jitter" in names:  # With wrong stamps too, a step is not between nominal and logged.
        names = [name for name in names if name != "stamps"]
    if "continuous" in names and own.random() < 0.8:  # Their equations take fifty times as long.
        names = [name for name in names if name != "equations"]
    if "equations" in names:  # They have no matrices to put intervals on.
        names = [name for name in names if name != "intervals"]
    return Kind(*map(int, sizes), " ".join(names)), str(route), str(method)


def loop_of(true, study):
    """The controller, and limits a quarter past the least that can be proved."""
    loop = {"controller": controller_of(true)} if true.kind.has("controller") else {}
    if true.kind.has("limits"):
        rest, room = true.y0 * true.y_unit, 1e3 * true.y_unit
        wide = loop | {"limits": {"outputs": (rest - room, rest + room)}}
        problem = zj.Problem.of(study.plant_at(0), study.modes_at(0), late_onset=True, **wide)
        if problem.loop.certificates is not None:
            least = ranges(problem.loop, "float32")[..., : len(rest)]
            room = np.fmin(room, 1.25 * np.abs(least - rest).max(axis=(0, 1)))
        loop["limits"] = {"outputs": (rest - room, rest + room)}
    return loop


def in_a_log(true, mode, study, method):
    log, first_faulty = true.simulate(mode)
    found = zj.diagnose(study, log, method=method)
    return {*found.consistent, *found.unseen}, found.alarm_row, first_faulty, None


def live(true, mode, study, method):
    loop = loop_of(true, study)
    monitor = zj.Monitor(study.plant_at(0), study.modes_at(0), named_method(method), 400, **loop)
    proposes = bool(loop) and not true.kind.has("feedthrough")

    def answer(y, u, theta):
        parameters = theta if true.kind.has("scheduling") else None
        return monitor.update(y, None if proposes else u, parameters).input

    first_faulty = true.simulate(mode, answer)[1]
    found = monitor.verdict
    limits = None if found.lapsed else loop.get("limits")
    return {*found.consistent, *found.unseen}, found.alarm_row, first_faulty, limits


@eqx.filter_jit
def _next_row(bank, state, choice, reading, input):
    state = (
        bank.init(reading, input) if state is None else bank.step(state, choice, reading, input)[0]
    )
    if bank.problem.loop is None or bank.problem.models.D is not None:
        return state, Choice(input)
    return state, bank.choose(state)


def in_a_bank(true, mode, study, method):
    kind, loop = true.kind, loop_of(true, study)
    precision = "float32" if kind.has("float32") else "float64"
    settings = {"steps": ROWS, "max_generators": 60, "late_onset": not kind.has("early")}
    problem = zj.Problem.of(study.plant_at(0), study.modes_at(0), **settings, **loop)
    parts = named_method(method)(problem)
    if loop:
        parts = zj.Method(parts.observer, zj.Probing.of(problem), parts.test)
        check_starts([Start(problem.loop, problem.models, problem.names)], precision, True)
    bank = in_precision(Bank(problem, parts, zj.Options(exact_margins=False)), precision)
    state = choice = None

    def answer(y, u, theta):
        nonlocal state, choice
        measured = ~np.isnan(y) if kind.has("missing") else None
        parameters = np.array([theta]) if kind.has("scheduling") else None
        reading, input = in_precision(
            (Reading(np.nan_to_num(y), measured, parameters), u), precision
        )
        with float64_enabled(precision == "float64"):
            state, choice = _next_row(bank, state, choice, reading, input)
        return np.asarray(choice.input, float)

    first_faulty = true.simulate(mode, answer)[1]
    alarm = None if state.alive[0] else int(state.alarm_step)
    is_promised = loop and problem.loop.certificates is not None and not kind.has("missing")
    kept = {name for name, alive in zip(problem.names, np.asarray(state.alive)) if alive}
    return kept, alarm, first_faulty, loop.get("limits") if is_promised else None


def outcome(number):
    """What one draw comes to."""
    kind, route, method = drawn(number)
    true, mode = RandomPlant(kind, number), MODES[number % len(MODES)]
    run = {"log": in_a_log, "live": live, "bank": in_a_bank}[route]
    try:
        with warnings.catch_warnings(action="ignore"):
            kept, alarm, first_faulty, limits = run(true, mode, study_of(true), method)
    except zj.InputError:
        return {"refused": True}
    found = {"run": True, "faults": mode != "healthy", "found": alarm is not None}
    found["true mode excluded"] = mode not in kept
    found["false alarm"] = alarm is not None and (mode == "healthy" or alarm < first_faulty)
    if limits is not None:
        lower, upper = limits["outputs"]
        found["limits promised"] = True
        found["limit broken"] = np.any((true.true_outputs < lower) | (true.true_outputs > upper))
    return found


def tally(numbers):
    """The counts over these draws, and those that broke a guarantee."""
    counts, wrong = Counter(), []
    for number in numbers:
        found = outcome(number)
        counts.update({name: int(value) for name, value in found.items()})
        if any(map(found.get, ("true mode excluded", "false alarm", "limit broken"))):
            wrong.append((number, *drawn(number)))
    return counts, wrong


@pytest.mark.parametrize(
    "numbers", [range(20), pytest.param(range(20, 100), marks=pytest.mark.slow)]
)
def test_every_combination_is_sound_or_refused(numbers):
    counts, wrong = tally(numbers)
    assert wrong == []
    assert counts["run"] >= len(numbers) / 3 and counts["found"] >= counts["faults"] / 2


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    total, failed = Counter(), False
    first, last = map(int, sys.argv[1:])
    for start in range(first, last, 100):
        counts, wrong = tally(range(start, min(start + 100, last)))
        total += counts
        failed |= bool(wrong)
        print(dict(total), *wrong, sep="\n", flush=True)
        jax.clear_caches()
    sys.exit(int(failed))
