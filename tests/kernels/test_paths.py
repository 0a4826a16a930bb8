"""Which form of the kernels runs, and that both give one answer."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import ROOT, SAMPLES, forecast, needs_native, two_tank

import zonojax as zj
from zonojax.maths.numerics.random import fold_in, random_bits
from zonojax.maths.runtime import cache

STUDY = SAMPLES / "three-pumps.toml"


def run_command(*words, **environment):
    command = [sys.executable, "-m", "zonojax", *map(str, words)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def study_on(path, out, **environment):
    words = ["run", STUDY, "--trials", 30, "--methods", "exclusion-norm", "--out", out]
    done = run_command(*words, ZONOJAX_KERNELS=path, **environment)
    assert done.returncode == 0, done.stderr
    return done.stderr.splitlines(), zj.load_results(out)


@needs_native
@pytest.mark.slow
def test_the_switch_picks_the_path_and_the_cached_program_gives_the_same_trials():
    (lines, native), (jax_lines, twin) = study_on("native", "a"), study_on("jax", "b")
    assert lines[0].endswith("with the native kernels") and native.info["kernels"] == "native"
    assert jax_lines[0].endswith("with the jax kernels") and twin.info["kernels"] == "jax"
    assert lines[1].startswith("Compiling") and jax_lines[1].startswith("Compiling")
    assert (native.trials().status == twin.trials().status).mean() > 0.98

    programs = sorted(Path(os.environ["XDG_CACHE_HOME"], "zonojax").glob("*.program"))
    assert any(path.name.startswith("run_block") for path in programs)
    for path in programs:
        if not path.name.startswith("run_block"):
            path.write_bytes(path.read_bytes()[:200])
    assert study_on("portable", "c")[1].trials().equals(native.trials())


def test_a_wrong_switch_is_refused():
    done = run_command("run", STUDY, ZONOJAX_KERNELS="fast")
    assert done.returncode == 2
    assert "native, portable, jax" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["", "no-such-compiler"], ids=["none", "misnamed"])
def test_with_no_compiler_the_wheel_builds_and_a_run_names_the_mend(tmp_path, compiler):
    pytest.importorskip("hatchling")
    shutil.copytree(ROOT / "zonojax", "source/zonojax")
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel"]
    bare = os.environ | {"CXX": compiler, "PATH": str(tmp_path)}
    subprocess.run(build, cwd="source", env=bare, check=True)
    (wheel,) = Path("source/dist").glob("*-py3-none-any.whl")
    zipfile.ZipFile(wheel).extractall("installed")
    run_command("init")
    done = run_command(
        "diagnose", "study.toml", "study-log.csv", "--json",
        PYTHONPATH=str(tmp_path / "installed"), ZONOJAX_KERNELS="",
    )  # fmt: skip
    if compiler:
        cause, mend = done.stderr.splitlines()
        assert "could not be built: no-such-compiler cannot be run" in cause
    else:
        (cause,) = (mend,) = done.stderr.splitlines()
        assert "Install a C++ compiler" in mend
    assert "slow JAX path" in cause
    assert str(tmp_path / "installed/zonojax/maths/kernels/native/build.py") in mend
    assert json.loads(done.stdout)["consistent"] == ["rubbing-bearing"]


@needs_native
def test_exported_code_needs_no_native_library():
    G, r = np.random.default_rng(0).normal(size=(3, 9)), np.ones(3)
    assert "@zonojax_" in zj.gauge.lower(G, r).as_text()
    exported = jax.export.export(zj.gauge)(G, r)
    assert "@zonojax_" not in exported.mlir_module()
    assert exported.call(G, r) == pytest.approx(float(zj.gauge(G, r)))


@needs_native
@pytest.mark.parametrize("order", [("user", "cache", "user"), ("cache", "user", "cache")])
def test_a_user_s_export_and_the_program_cache_never_get_each_other_s_code(order):
    G, r = np.random.default_rng(0).normal(size=(3, 9)), np.ones(3)
    shared = jax.jit(lambda G, r: zj.gauge(G, r))
    exports = {
        "user": lambda: jax.export.export(shared)(G, r),
        "cache": lambda: jax.export.deserialize(bytearray(cache._export(shared, (G, r))[0])),
    }
    for who in order:
        assert ("@zonojax_" in exports[who]().mlir_module()) == (who == "cache")


def test_a_copied_or_changed_forecast_follows_its_fields():
    estimate = zj.Zonotope([0.1, 0], np.random.default_rng(0).normal(size=(2, 20)))
    step = forecast(two_tank(), zj.Mode("healthy"), estimate, [1], [0.2], [0.3])
    copy, gain = jax.tree.map(np.asarray, step), step.kalman_gain()
    assert jax.tree.structure(step.corrected(gain)) == jax.tree.structure(estimate)
    np.testing.assert_allclose(copy.kalman_gain(), gain)
    np.testing.assert_allclose(
        copy.residual(gain).generators, step.residual(gain).generators, atol=1e-14
    )
    doubled = eqx.tree_at(lambda f: f.output_generators, step, 2 * step.output_generators)
    np.testing.assert_allclose(doubled.kalman_gain(), gain / 2)


def test_the_draws_are_those_of_jax():
    key = jax.random.key(2**40 + 5)
    ours, theirs = fold_in(key, 2**30 + 7), jax.random.fold_in(key, 2**30 + 7)
    assert random_bits(ours, 13).tolist() == jax.random.bits(theirs, (13,), "uint32").tolist()


@pytest.mark.parametrize(
    "method", ["exclusion-radius", pytest.param("window:3", marks=pytest.mark.slow)]
)
def test_the_jax_path_agrees_with_the_exact_one(method):
    done = run_command("verify", STUDY, "--methods", method, "--trials", 4, ZONOJAX_KERNELS="jax")
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_kernels_run_while_jit_is_switched_off_for_debugging():
    with jax.disable_jit():
        assert zj.gauge(jax.numpy.eye(2), jax.numpy.array([0.5, 2])) == pytest.approx(2)
