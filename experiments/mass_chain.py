"""A chain of masses and springs with six sensors and eight modes, and a log of it."""

from pathlib import Path

import numpy as np
import scipy.linalg


def write_chain(masses: int, folder: Path) -> tuple[Path, Path]:
    """The study file, and 1,000 rows in which the second actuator weakens half way."""
    n, eye = 2 * masses, np.eye(masses)
    springs = 2 * eye - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A, slack = (
        np.block([[0 * eye, eye], [-10 * K, -0.3 * (K + eye)]])
        for K in (springs, springs - 0.5 * np.outer(eye[0], eye[0]))
    )
    E = np.eye(n)[:, masses:]
    B, C = (
        10 * E[:, [0, masses // 2, -1]],
        np.eye(n)[np.linspace(0, masses - 1, 6).round().astype(int)],
    )
    lines = ["[plant]", "continuous = true", "sample_time = 0.1"]
    lines += [f"{name} = {matrix.tolist()}" for name, matrix in zip("ABCE", (A, B, C, E))]
    radii = {"initial_set": [0.02] * n, "disturbance": [0.02] * masses, "noise": [0.01] * 6}
    lines += [f"{name} = {{ radius = {radius} }}" for name, radius in radii.items()]
    lines += [
        "[[modes]]",
        'name = "healthy"',
        "[[modes]]",
        'name = "spring"',
        f"A = {slack.tolist()}",
    ]
    for kind, count, faulty in (("actuator", 3, (0, 1, 2)), ("sensor", 6, (0, 2, 5))):
        for index in faulty:
            lower, upper = ([end if i == index else 1 for i in range(count)] for end in (0.4, 0.7))
            lines += ["[[modes]]", f'name = "{kind}-{index + 1}"']
            lines.append(f"{kind}_gain = {{ lower = {lower}, upper = {upper} }}")
    study, log = folder / f"chain-{n}.toml", folder / f"chain-{n}.csv"
    study.write_text("\n".join(lines), "utf-8")

    step = scipy.linalg.expm(0.1 * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n]
    random, x, rows = np.random.default_rng(0), np.zeros(n), []
    for row, u in enumerate(random.uniform(-1, 1, (100, 3)).repeat(10, axis=0)):
        rows.append([*u, *(C @ x + random.choice([-0.01, 0.01], 6))])
        gain = [1, 0.55 if row >= 500 else 1, 1]
        x = step @ np.r_[x, B @ (gain * u) + E @ random.choice([-0.02, 0.02], masses)]
    np.savetxt(log, rows, delimiter=",", header="u1,u2,u3,y1,y2,y3,y4,y5,y6", comments="")
    return study, log
