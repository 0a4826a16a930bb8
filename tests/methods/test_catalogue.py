import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, SAMPLES

import zonojax


@pytest.mark.slow
def test_the_manual_s_named_method_takes_one_new_file():
    page = (ROOT / "docs" / "adding-a-method.md").read_text("utf-8")
    ((name, code),) = re.findall(r"^```py\n# (\S+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    shutil.copytree(Path(zonojax.__file__).parent, "zonojax")
    Path(name).write_text(code, "utf-8")
    study = (SAMPLES / "three-pumps.toml").read_text("utf-8")
    Path("study.toml").write_text(f"{study}\n[method.damped]\nshare = 0.25\n", "utf-8")
    words = ["verify", "study.toml", "--methods", "damped", "--trials", "1"]
    done = subprocess.run(
        [sys.executable, "-m", "zonojax", *words],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": str(Path.cwd())},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"damped +0.25 of the Kalman gain +ok", done.stdout)
