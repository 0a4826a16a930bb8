"""When a GPU gets the CUDA kernels, and the self-check that guards them, behind a mock of a GPU."""

import functools
import json
import re
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from cuda import host
from helpers import SAMPLES, command, needs_nvrtc
from jax.interpreters import mlir

import zonojax as zj
from zonojax.command.tasks import benchmarking, drawing
from zonojax.maths.kernels import generators, self_check, solvers
from zonojax.maths.kernels.native.cuda import checker, forms, launch, machine, nvrtc, path
from zonojax.maths.kernels.native.cuda.path import CUDA
from zonojax.maths.runtime import cache, compiler
from zonojax.maths.runtime.devices import kernel_path
from zonojax.studies.trials import engine

pytestmark = needs_nvrtc
STUDY = SAMPLES / "three-pumps.toml"
FACTORS = [np.ones(shape, "float32") for shape in [(3, 5), (5, 37), (3, 4)]]
# The check's process, with the CPU's build of the source in place of the GPU.
CHILD = """
import os
os.environ["JAX_PLATFORMS"] = "cpu"
with open("started", "a") as file:
    file.write(os.environ["JAX_CUDA_VISIBLE_DEVICES"])
from cuda import host
from zonojax.maths.kernels.self_check import serve
def run(program, *operands):
    print("A library's chatter.", end="")
    results = host.run(program, *operands)
    {}
    return results
serve(run)
"""


def a_new_process():
    CUDA._checker.close()
    CUDA.__init__()
    jax.clear_caches()


@pytest.fixture(autouse=True)
def afresh(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    a_new_process()
    yield
    a_new_process()


@pytest.fixture
def gpu(monkeypatch):
    """A T4. Call it with the check's whole script, or with a line that follows each launch."""
    client = SimpleNamespace(platform_version="cuda 12090")
    t4 = SimpleNamespace(
        device_kind="T4", compute_capability="7.5", local_hardware_id=3, client=client
    )
    monkeypatch.setattr(machine, "gpus", lambda: [t4])
    monkeypatch.setattr(machine, "driver", lambda: "550.54")

    def behave(line="pass", script=None):
        monkeypatch.setattr(checker, "_ARGUMENTS", ("-c", script or CHILD.format(line)))

    behave.device = t4
    return behave


def starts():
    return Path("started").read_text().count("3") if Path("started").exists() else 0


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def is_cuda(kernel=generators.radius, arrays=FACTORS):
    return launch.TARGET in lowered(lambda *own: kernel(True, *own), *arrays)


def refused_once(words):
    """Two kernels get their twins, with one warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not is_cuda() and not is_cuda(generators.gram)
    (message,) = (str(own.message) for own in caught if own.category is UserWarning)
    assert re.search(words, message) and "twins" in message
    assert re.search(words, CUDA.report())


def test_the_form_follows_the_platform_that_code_is_lowered_for():
    radius = functools.partial(generators.radius, True)
    assert launch.TARGET in lowered(radius, *FACTORS)
    for platform in ("cpu", "tpu", "rocm"):
        assert launch.TARGET not in lowered(radius, *FACTORS, platform=platform)
    assert launch.TARGET not in lowered(jax.grad(lambda *own: radius(*own).sum()), *FACTORS)
    exported = jax.export.export(jax.jit(radius), platforms=["cuda"])(*FACTORS)
    assert launch.TARGET not in exported.mlir_module()


def test_xla_reads_the_very_ptx_that_was_compiled():
    program = nvrtc.compiled(generators.radius.cuda_form("float32", [(3, 5), (5, 37), (3, 4)], {}))
    with mlir.make_ir_context():
        read = mlir.ir.DictAttr(mlir.ir.Attribute.parse(launch._configuration(program, 7)))
        assert read["kernel_data"].value == program.ptx and read["grid_x"].value == 7
    assert (
        ".version 6.3\n.target sm_75" in program.ptx
        and f".entry {program.form.name}(" in program.ptx
    )


def test_sizes_that_suit_no_warp_keep_their_twins_in_silence():
    def ones(rows, n, q, k, dtype="float32"):
        return [np.ones(shape, dtype) for shape in [(rows, n), (n, q), (rows, k)]]

    with warnings.catch_warnings(action="error"):
        assert not is_cuda(arrays=ones(33, 5, 37, 4)) and not is_cuda(arrays=ones(3, 33, 37, 4))
        assert not is_cuda(arrays=ones(0, 5, 37, 4)) and not is_cuda(
            arrays=ones(3, 5, 37, 4, "float16")
        )
        assert not is_cuda(generators.gram, ones(20, 5, 600, 4))
        assert not is_cuda(solvers.witnesses, [np.ones((3, 9)), np.ones(3), np.ones(3)])
        huge = [jax.ShapeDtypeStruct((2**23, *own.shape), own.dtype) for own in FACTORS]
        assert launch.TARGET not in lowered(
            jax.vmap(functools.partial(generators.radius, True)), *huge
        )


def test_one_program_serves_batches_of_any_shape_and_each_shard():
    def radius(matrices, blocks):
        inner = jax.vmap(functools.partial(generators.radius, True), (None, 0, None))
        return jax.vmap(inner, (0, None, None))(matrices, blocks, FACTORS[2])

    mesh = jax.sharding.AbstractMesh((2,), ("x",), (jax.sharding.AxisType.Auto,))
    specs = jax.P("x"), jax.P()
    sharded = jax.shard_map(radius, mesh=mesh, in_specs=specs, out_specs=specs[0])
    arrays = np.ones((40, 3, 5), "float32"), np.ones((7, 5, 37), "float32")
    name = generators.radius.cuda_form("float32", [own.shape for own in FACTORS], {}).name
    for function, blocks in (radius, 140), (sharded, 70):
        text = lowered(function, *arrays)
        assert name in text and f"grid_x = {blocks} " in text


def test_the_switch_turns_them_off_in_silence(gpu, monkeypatch):
    monkeypatch.setenv("ZONOJAX_KERNELS", "jax")
    with warnings.catch_warnings(action="error"):
        assert not is_cuda() and starts() == 0


def test_what_is_lacking_is_named(gpu, monkeypatch):
    monkeypatch.setattr(nvrtc, "_library", lambda: None)
    refused_once("pip install nvidia-cuda-nvrtc")
    a_new_process()
    gpu.device.compute_capability = "6.0"
    refused_once("a T4 or a later GPU")
    a_new_process()
    monkeypatch.setattr(path, "_OLDEST_JAX", (9, 0, 0))
    refused_once("jax 9.0 or later")


def test_a_source_that_does_not_compile_leaves_the_twins(monkeypatch):
    monkeypatch.setattr(nvrtc, "compiled", lambda form: nvrtc.compile_with(form, {}))
    refused_once("did not compile")


def test_a_pass_is_remembered_for_its_driver_alone(gpu, monkeypatch):
    gpu()
    assert is_cuda() and is_cuda(generators.gram) and starts() == 1
    assert CUDA.report() == "passed by 2 programs (gram, radius)"
    # A process that has died while idle is replaced.
    CUDA._checker._running[0].kill()
    CUDA._checker._running[0].wait()
    assert is_cuda(arrays=[*FACTORS[:2], FACTORS[2][:, :0]]) and starts() == 2
    a_new_process()
    assert is_cuda() and starts() == 2
    gpu(script="raise SystemExit(7)")
    a_new_process()
    with pytest.warns(match="code 7"):
        assert not is_cuda(arrays=[own.astype(float) for own in FACTORS])
    for driver in ("560.35", ""):
        a_new_process()
        monkeypatch.setattr(machine, "driver", lambda driver=driver: driver)
        refused_once("code 7")


def test_a_mismatch_is_remembered_until_the_benchmark_checks_again(gpu):
    form = generators.radius.cuda_form("float32", [own.shape for own in FACTORS], {})
    path._remember(form.name, str(form))
    CUDA.check_afresh()
    gpu("results[0][-1, -1, 0, 0] *= 0.999")
    refused_once("radius in float32 .* differs from the CPU's on this GPU: a sum is off in 1 of")
    a_new_process()
    refused_once("a sum is off")
    assert starts() == 1
    gpu(script="raise SystemExit(7)")
    a_new_process()
    CUDA.check_afresh()
    refused_once("code 7")
    # The pass from before the mismatch counts no more.
    a_new_process()
    refused_once("code 7")


def test_what_was_compiled_before_a_failure_is_compiled_again(gpu, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    traces = []
    doubled = compiler.jit_with(compiler.FOR_STUDIES)(lambda x: traces.append(x) or 2 * x)
    assert doubled(np.ones(1)) == doubled(np.ones(1)) == 2 and len(traces) == 1
    monkeypatch.setattr(sys, "executable", None)
    refused_once("its process did not start")
    assert doubled(np.ones(1)) == 2 and len(traces) == 2


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (
            "import os, sys; print('Bad address', file=sys.stderr); os.kill(os.getpid(), 9)",
            "code -9: Bad address",
        ),
        ("import time; time.sleep(60)", "did not end within"),
        ("print('passed')", "ended with code 0"),
    ],
    ids=["crash", "hang", "no answer"],
)
def test_a_check_that_breaks_down_leaves_the_twins_and_is_tried_again(
    gpu, monkeypatch, script, words
):
    gpu(script=script)
    monkeypatch.setattr(checker, "_MOST_SECONDS", 0.5 if "sleep" in script else 60)
    refused_once(words)
    a_new_process()
    assert not CUDA.problem()


def test_the_real_check_fails_cleanly_where_no_gpu_answers(gpu, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    refused_once("the self-check of radius .* failed: .*Error")


def test_a_folder_that_others_can_write_to_is_not_believed(gpu, tmp_path):
    gpu(script="raise SystemExit(7)")
    form = generators.radius.cuda_form("float32", [own.shape for own in FACTORS], {})
    path._remember(form.name, str(form))
    assert is_cuda()
    (tmp_path / "cache" / "zonojax").chmod(0o777)
    a_new_process()
    refused_once("code 7")


def test_the_check_s_launches_in_a_loop_give_what_one_launch_does(monkeypatch):
    monkeypatch.setattr(machine, "gpus", lambda: 2 * jax.devices())
    monkeypatch.setattr(self_check, "launch", host.launch)
    form = generators.radius.cuda_form("float32", [own.shape for own in FACTORS], {})
    assert self_check.compare(host.without_ptx(form), self_check.on_the_gpus) == ""


@pytest.fixture
def as_on_a_gpu(gpu, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # Each run below stands for a new process, which has loaded no stored program yet.
    monkeypatch.setattr(engine, "_run_block", None)
    monkeypatch.setattr(drawing, "example_trial", lambda *_: None)
    with host.lowering_as_for_cuda() as used:
        yield used


def run_study(capsys, out, method="aafd"):
    engine._run_block = compiler.jit_with(compiler.FOR_STUDIES, stored=True)(engine.run_block)
    code, _, errors = command(
        capsys, "run", STUDY, "--methods", method, "--trials", 4, "--out", out
    )
    assert code == 0
    return (
        errors,
        json.loads(Path(out, "run.json").read_text())["kernels"],
        zj.load_results(out).trials(),
    )


@pytest.mark.slow
def test_a_run_says_which_kernels_ran_and_outlives_a_crash_of_the_check(
    gpu, as_on_a_gpu, monkeypatch, capsys, tmp_path
):
    gpu()
    errors, kernels, trials = run_study(capsys, "passed")
    assert "with the cuda kernels" in errors and "twins" not in errors and kernels == "cuda"
    assert "direction" in {form.kernel for form in as_on_a_gpu}

    monkeypatch.setattr(cache, "_folder", tmp_path)
    monkeypatch.setattr(cache, "TARGETS", [form.name for form in as_on_a_gpu])
    for out, is_lowered in ("storing", True), ("stored", False):
        a_new_process()
        as_on_a_gpu.clear()
        assert run_study(capsys, out)[1] == "cuda" and bool(as_on_a_gpu) == is_lowered
    assert starts() == 1

    # A stored program is not lowered again, so on another driver it must not be found.
    monkeypatch.setattr(machine, "driver", lambda: "560.35")
    gpu("if program.form.kernel == 'direction': os.kill(os.getpid(), 9)")
    a_new_process()
    stored = sorted(tmp_path.glob("run_block*"))
    errors, kernels, on_twins = run_study(capsys, "crashed")
    assert errors.count("twins") == 1 and kernels == kernel_path() == "jax"
    assert (trials.status == on_twins.status).all()
    assert len(set(tmp_path.glob("run_block*")) - set(stored)) == 1, "only the twins' is kept"


@pytest.mark.slow
def test_a_run_in_which_no_kernel_suits_a_warp_says_jax(gpu, as_on_a_gpu, monkeypatch, capsys):
    monkeypatch.setattr(forms.Form, "suits_a_warp", lambda _: False)
    errors, kernels, _ = run_study(capsys, "large", "hull")
    assert kernels == "jax" and "No CUDA kernel suits" in errors and starts() == 0


def test_the_benchmark_reports_the_self_check(gpu, monkeypatch):
    assert "no NVIDIA GPU" in benchmarking._self_check()[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    gpu(script="raise SystemExit(7)")
    refused_once("code 7")
    machine_line, check = benchmarking._self_check()
    assert "Driver 550.54, compute capability 7.5, NVRTC 1" in machine_line and "code 7" in check
