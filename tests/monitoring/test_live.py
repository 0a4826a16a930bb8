"""A monitor in a live loop: what it compiles and sizes, its relations, and its saved state."""

import functools
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
import scipy.signal
from helpers import SAMPLES

import zonojax as zj
from zonojax.logs.monitoring import recent_rows
from zonojax.logs.monitoring.bank_runner import Programs
from zonojax.logs.monitoring.fault_size import Sizer

TANK = zj.Plant(0.9, 0.1, 1, initial_set=0.02, disturbance=0.002, noise=0.01, inputs=1.0)
WEAK = {"actuator_gain": zj.Interval([0.5], [0.3])}
MODES = [zj.Mode("healthy"), zj.Mode("weak", **WEAK)]
LOOP = {"controller": zj.Controller(kp=2, ki=0.2), "limits": zj.Limits(outputs=(-0.3, 0.3))}
SAMPLE = SAMPLES / "monitor-format-1.npz"


def tank_log():
    """An outlier at row 20, and a weak pump in rows 70 to 119."""
    rows = np.arange(230)
    inputs = 1 + 0.3 * np.sin(rows / 9)
    gain = np.where((rows >= 70) & (rows < 120), 0.5, 1)
    outputs = scipy.signal.lfilter([0, 0.1], [1, -0.9], gain * inputs) + 0.009 * np.sin(rows**2)
    outputs[20] += 0.3
    return list(zip(outputs, inputs))


def twin_sensors(seed, rows=1000):
    random = np.random.default_rng(seed)
    slow = 50 + scipy.signal.lfilter([1], [1, -0.8], random.normal(size=rows))
    return pandas.DataFrame({name: slow + random.normal(0, 0.01, rows) for name in "abc"})


@functools.cache
def fitted(has_model):
    if has_model:
        return zj.fit(twin_sensors(0)).study
    return zj.fit(
        pandas.concat([twin_sensors(0), twin_sensors(1), twin_sensors(2)], axis=1).set_axis(
            list("abcdefghi"), axis=1
        )
    ).study


def with_relations(has_model):
    """A maker of monitors, and a log with an outlier, a fault that ends, and a frozen sensor."""
    study = fitted(has_model)
    parts = [twin_sensors(seed, 420) for seed in ([3] if has_model else [3, 4, 5])]
    log = pandas.concat(parts, axis=1).set_axis(list("abcdefghi")[: 3 * len(parts)], axis=1)
    log.loc[30, "a"] += 20
    log.loc[90:139, "b"] += 0.3
    log.loc[300:, "c"] = log.c[300]
    log.loc[300::2, "c"] = np.nan
    model = (study.plant_at(0), study.modes_at(0)) if has_model else (None,)
    return functools.partial(zj.Monitor, *model, relations=study.relations), study, log


def told(verdict):
    """All of a verdict, as something that compares."""
    events = [event._asdict() for event in verdict.events]
    return verdict._asdict() | {"input": verdict.input.tolist(), "events": events}


def closed_loop(monitor, rows=200):
    """Yields each sample and its verdict."""
    level = 0.0
    for row in range(rows):
        output = level + 0.009 * np.sin(row**2)
        verdict = monitor.update(output)
        yield (output,), verdict
        level = 0.9 * level + 0.1 * (0.5 if 40 <= row < 90 else 1) * verdict.input[0]


def test_nothing_is_traced_or_compiled_once_the_monitor_is_made():
    jax.clear_caches()
    steady = [MODES[0], zj.Mode("weak", **WEAK, steady=True)]
    given, proposing = zj.Monitor(TANK, steady, "window"), zj.Monitor(TANK, MODES, **LOOP)
    made = []

    def listener(name, *_, **__):
        made.extend([name] * name.startswith("/jax/core/compile"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        last = [given.update(*sample) for sample in tank_log()][-1]
        (*_, (_, in_loop)) = closed_loop(proposing)
        assert not made
        jax.jit(lambda x: x + 1)(1.0)
        assert made
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert [event.kind for event in last.events] == ["outlier", "fault", "recovery"]
    assert in_loop.events[0].kind == "fault"


def test_a_log_s_diagnosis_compiles_nothing_for_a_live_plant(monkeypatch):
    monkeypatch.delattr(Programs, "_packed")
    outputs, inputs = np.transpose(tank_log())
    assert zj.diagnose(zj.Study(TANK, MODES), inputs=inputs, outputs=outputs).alarm_row == 20


def test_a_fault_is_sized_only_when_its_sizes_are_read(monkeypatch):
    calls, size = [], Sizer.size
    monkeypatch.setattr(Sizer, "size", lambda *given: calls.append(1) or size(*given))
    monitor, log = zj.Monitor(TANK, MODES), tank_log()
    verdicts = [monitor.update(*sample) for sample in log]
    assert [event.consistent for event in verdicts[-1].events][1] == ("weak",) and not calls
    assert type(verdicts[-1].events[1].sizes) is dict and len(calls) == 1
    # An old verdict is sized on the rows that it had.
    for rows in 25, 110, 230:
        outputs, inputs = np.transpose(log[:rows])
        whole = zj.diagnose(zj.Study(TANK, MODES), inputs=inputs, outputs=outputs)
        assert list(pickle.loads(pickle.dumps(verdicts[rows - 1])).events) == whole.events


def test_a_reading_whose_square_overflows_does_not_stop_the_sizing():
    outputs, inputs = np.transpose(tank_log())
    outputs[20] = np.nan
    outputs[-1] = 1e300
    monitor = zj.Monitor(TANK, [MODES[0], zj.Mode("weak", **WEAK, steady=True)])
    monitor.run(outputs, inputs)
    fault = monitor.verdict.events[0]
    assert (fault.kind, fault.consistent) == ("fault", ("weak",))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "windw"}, "Did you mean 'window'"),
        ({"method": "tuned:none.json"}, "none.json: cannot be read"),
        ({"plant": None}, "Give a plant"),
        ({"relations": "study.toml"}, "relations must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(zj.InputError, match=words):
        zj.Monitor(**{"plant": TANK} | arguments)


@pytest.mark.parametrize("has_model", [False, True])
def test_relations_give_the_same_events_live_in_a_run_and_in_a_diagnosis(has_model, monkeypatch):
    make, study, log = with_relations(has_model)
    expected = zj.diagnose(study, log)
    assert [event.kind for event in expected.events] == ["outlier", "fault", "recovery", "fault"]
    assert "b" in expected.events[1].suspects and "c" in expected.events[3].suspects
    # The first fault's rows are forgotten before the end.
    monkeypatch.setattr(recent_rows, "KEPT_ROWS", 4096 if has_model else 200)
    monkeypatch.setattr(recent_rows, "_ROOM", 16)
    live, in_parts = make(), make()
    last = [live.update(row) for row in log.to_numpy()][-1]
    for rows in np.split(log.to_numpy(), [31, 100]):
        in_parts.run(rows)
    for verdict in last, in_parts.verdict:
        assert (verdict.alarm_row, list(verdict.events)) == (30, expected.events)
        assert [e.suspects for e in verdict.events] == [e.suspects for e in expected.events]
        assert verdict.margin == pytest.approx(expected.margin)
    with pytest.raises(zj.InputError, match="other signals"):
        zj.Monitor(TANK, relations=study.relations)


def case(name):
    """A maker of monitors, and the arguments of their updates."""
    if name == "closed loop":
        make = functools.partial(zj.Monitor, TANK, MODES, **LOOP)
        return make, [sample for sample, _ in closed_loop(make())]
    if name.startswith("relations"):
        make, _, log = with_relations(name == "relations and a model")
        return make, [(row,) for row in log.to_numpy()]
    modes = [MODES[0], zj.Mode("weak", **WEAK, steady=name == "window")]
    return functools.partial(zj.Monitor, TANK, modes, name), tank_log()


@pytest.mark.parametrize(
    "name", ["two-speed", "window", "closed loop", "relations", "relations and a model"]
)
def test_saving_and_restoring_at_any_row_changes_no_verdict(name):
    make, samples = case(name)
    unbroken, resumed, other = make(), make(), make()
    for row, sample in enumerate(samples):
        if row % (1 if name == "two-speed" else 11) == 0:
            resumed.save("state")
            other.restore("state")
            resumed, other = other, resumed
            assert told(resumed.verdict) == told(unbroken.verdict)
        assert told(resumed.update(*sample)) == told(unbroken.update(*sample))
    kinds = [event.kind for event in resumed.verdict.events]
    assert ("fault" if name == "closed loop" else "recovery") in kinds


def test_an_input_rule_s_advice_to_the_gains_is_saved_too():
    monitor, other = (zj.Monitor(TANK, MODES, "joint") for _ in range(2))
    monitor.update(0.0)
    monitor.save("state")
    other.restore("state")
    assert told(other.update(0.0)) == told(monitor.update(0.0))


def save_in_a_fault(path):
    """This has written the sample."""
    monitor = zj.Monitor(TANK, MODES)
    for sample in tank_log()[:100]:
        monitor.update(*sample)
    monitor.save(path)


def resume(path):
    monitor = zj.Monitor(TANK, MODES)
    monitor.restore(path)
    verdict = [monitor.update(*sample) for sample in tank_log()[100:]][-1]
    assert [event.row for event in verdict.events] == [20, 71, 120]
    (found,) = verdict.events[1].sizes["weak"].ranges
    assert 0.45 < found.lower < 0.5 < found.upper < 0.55


def test_a_stored_state_still_goes_on():
    resume(SAMPLE)


@pytest.mark.slow
def test_a_state_goes_on_in_a_new_process():
    save_in_a_fault("state")
    folders = [str(Path(__file__).parent), *sys.path]
    code = f"import sys; sys.path[:0] = {folders}; import test_live; test_live.resume('state')"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_damaged_file_is_refused_and_changes_nothing():
    monitor, content = zj.Monitor(TANK, MODES), SAMPLE.read_bytes()
    monitor.update(0.0, 1.0)
    with np.load(SAMPLE) as stored:
        header = json.loads(stored["header"].item())
        np.savez("later.npz", **{**stored, "header": json.dumps(header | {"format": 2})})
    np.savez("foreign.npz", header=np.arange(3))
    Path("empty").touch()
    Path("cut").write_bytes(content[:-100])
    Path("flipped").write_bytes(content[:200] + bytes([content[200] ^ 1]) + content[201:])
    refusals = dict.fromkeys(["foreign.npz", "empty", "cut", "flipped"], "is not a whole state")
    for path, words in (refusals | {"later.npz": ".*Upgrade", "none": "cannot be read"}).items():
        with pytest.raises(zj.InputError, match=f"{path}: {words}"):
            monitor.restore(path)
    assert monitor.verdict.rows == 1


@pytest.mark.parametrize(
    "change",
    [
        {"plant": zj.Plant(0.9, 0.1, 1, initial_set=0.02, disturbance=0.002, noise=0.02, inputs=1)},
        {"modes": [MODES[0], zj.Mode("weak", **WEAK, steady=True)]},
        {"method": "kalman"},
    ],
)
def test_another_monitor_s_state_is_refused(change):
    with pytest.raises(zj.InputError, match="another plant, modes, method"):
        zj.Monitor(**{"plant": TANK, "modes": MODES} | change).restore(SAMPLE)


def test_a_failed_save_leaves_the_old_file(monkeypatch):
    monitor = zj.Monitor(TANK, MODES)
    monitor.save("state")
    before = Path("state").read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monitor.update(0.0, 1.0)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(zj.RunError, match="No space"):
        monitor.save("state")
    assert [path.read_bytes() for path in Path().iterdir()] == [before]
