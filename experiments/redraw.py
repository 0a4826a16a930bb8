"""Redraws every figure and table in the docs. It takes about an hour on two cores."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = [
    "four_tank",
    "tuning",
    "joint_design",
    "separating_inputs",
    "detection",
    "gaps",
    "reductions",
    "benchmark",
]

if __name__ == "__main__":
    for script in SCRIPTS:
        subprocess.run([sys.executable, Path(__file__).with_name(f"{script}.py")], check=True)
