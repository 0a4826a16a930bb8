"""Redraws the figures and tables in the docs. It takes about two hours on two cores.

Those on real logs need data that are not ours to ship: see real_logs.py.
"""

import subprocess
import sys
from pathlib import Path

SCRIPTS = [
    "tutorials",
    "four_tank",
    "tuning",
    "objectives",
    "placement",
    "joint_design",
    "separating_inputs",
    "detection",
    "constant_parameters",
    "gaps",
    "reductions",
    "nonlinear",
    "three_tanks",
    "quadrotor",
    "tolerances",
    "comparisons",
    "benchmark",
    "scaling",
    "accelerators",
    "cuda_on_host",
]

if __name__ == "__main__":
    for script in SCRIPTS:
        subprocess.run([sys.executable, Path(__file__).with_name(f"{script}.py")], check=True)
