"""The guarantee, end to end, against a simulator of its own.

ZONOJAX_RANDOM_PLANTS sets the number of plants of each kind.
"""

import os

import numpy as np
import pytest
from random_studies import study_of
from simulator import KINDS, MODES, RandomPlant

import zonojax as zj

COUNT = int(os.environ.get("ZONOJAX_RANDOM_PLANTS", 5))


def live_verdict(study, log):
    monitor = zj.Monitor(study.plant_at(0), study.modes_at(0), max_generators=400)
    y, u = (np.transpose([log[name] for name in log if name[0] == letter]) for letter in "yu")
    return [monitor.update(*sample) for sample in zip(y, u)][-1]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.features)
def test_the_true_mode_stays_and_a_gross_fault_is_found(kind):
    for seed in range(COUNT):
        true, mode = RandomPlant(kind, seed), MODES[seed % len(MODES)]
        study, (log, first_faulty) = study_of(true), true.simulate(mode)
        verdicts = [zj.diagnose(study, log)]
        if kind in (KINDS[0], KINDS[4]):
            verdicts.append(live_verdict(study, log))
        for found in verdicts:
            assert mode in [*found.consistent, *found.unseen], seed
            assert found.alarm_row is None or (
                mode != "healthy" and found.alarm_row >= first_faulty
            ), seed
        if mode == "healthy":
            log["y1"][30:] += 20 * np.ptp(log["y1"])
            assert zj.diagnose(study, log).alarm_row == 30, seed


def worst_case_log(true, gain, fault, size, sudden, output, rows=400):
    """A constant fault, and the noise that pushes one output's last residual furthest against it.

    The plant rests at its operating point. The fault is the actuator's, the input's sensor's or
    the first output's sensor's.
    """
    A, B, C, D, E = true.A, true.B[:, 0], true.C, true.D[:, 0], true.E[:, 0]
    closed, first_output = A - gain @ C, np.eye(len(C))[0]
    in_state, in_output = [(B, 0 * D), (-B, -D), (0 * B, first_output)][fault]
    steady = C @ np.linalg.solve(np.eye(len(A)) - closed, in_state - gain @ in_output) + in_output
    effect = (in_output if in_output.any() else C @ in_state) if sudden else steady
    seen = -np.sign(effect[output]) * C[output]
    w, v = np.zeros(rows), np.tile(-np.sign(effect[output]) * true.v, (rows, 1))
    for row in range(rows - 2, -1, -1):
        w[row], v[row], seen = (
            true.w * np.sign(seen @ E),
            -true.v * np.sign(seen @ gain),
            seen @ closed,
        )
    sizes = size * (np.arange(rows) >= (rows - 1 - (fault == 0) if sudden else 0))
    x, y = np.zeros(len(A)), []
    for row in range(rows):
        y.append(C @ x + true.y0 + v[row] + (fault == 2) * sizes[row] * first_output)
        x = A @ x + E * (true.w0 + w[row]) + (fault == 0) * sizes[row] * B
    inputs = true.u0 + (fault == 1) * sizes[:, None]
    return inputs * true.u_unit, np.array(y) * true.y_unit


@pytest.mark.parametrize("seed", range(max(2, COUNT // 10)))
def test_the_smallest_faults_survive_the_worst_noise(seed):
    true = RandomPlant(KINDS[-1], seed)
    faults = {"input_sensor_faults": [true.u_unit], "actuator_faults": true.in_units("E", true.B)}
    faults["output_sensor_faults"] = true.in_units("F", np.eye(2, 1))
    study = study_of(true, analysis=faults, max_generators=None)
    study = study.replace(modes=study.modes_at(0)[:1])
    analysis = zj.analyze(study)
    gain = analysis.gain * true.y_unit / true.x_unit[:, None]
    for figure in ("guaranteed", "one_step"):
        assert np.isfinite(analysis.sizes[figure]).all()
        for fault, size in enumerate(analysis.sizes[figure]):
            for output in range(2):
                u, y = worst_case_log(true, gain, fault, 1.001 * size, figure == "one_step", output)
                band = zj.diagnose(study, inputs=u, outputs=y, method="steady").band
                assert np.any((y[-1] < band.lower[-1]) | (y[-1] > band.upper[-1]))
