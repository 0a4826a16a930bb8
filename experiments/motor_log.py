"""Simulates the bundled motor's log, in which a bearing starts to rub at row 240.

The draws depend on the number of generators in the motor's sampled sets, so a run need not give
the shipped log again. After replacing that, check its diagnosis in docs/your-plant.md.
"""

import numpy as np

import zonojax
from zonojax.command.files.bundled import BUNDLED

ROWS, ONSET = 400, 240


def main() -> None:
    voltage = np.round(12 + 2 * np.sin(np.arange(ROWS) / 15), 2)[:, None]
    study = zonojax.load_study("motor").replace(steps=ROWS - 1, onset=ONSET, inputs=voltage)
    outputs = zonojax.replay(study, "kalman", injected="rubbing-bearing").trace.outputs
    table = np.column_stack([0.05 * np.arange(ROWS), voltage, outputs])
    header = "# Simulated by experiments/motor_log.py\ntime,voltage,current,speed"
    np.savetxt(BUNDLED / "motor.csv", table, "%.2f,%.2f,%.4f,%.3f", header=header, comments="")


if __name__ == "__main__":
    main()
