"""What each launcher's environment makes of a run's place and GPUs, and joins on loopback."""

import inspect
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from helpers import command

from zonojax.command.cli import cluster

LAUNCHERS = ("SLURM_", "OMPI_", "PMI", "MPI_", "JAX_COORDINATOR", "JAX_LOCAL_DEVICE_IDS", "CUDA_")


@pytest.fixture(autouse=True)
def outside_any_job(monkeypatch):
    """The tests may themselves run under a launcher, or behind a proxy that gRPC would take."""
    for name in list(os.environ):
        if name.startswith(LAUNCHERS) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def joined(monkeypatch, capsys):
    """What a run would pass to `jax.distributed.initialize`, or else its exit code and message."""

    signature, before = inspect.signature(jax.distributed.initialize), dict(jax.config.values)

    def run(environment, *flags):
        seen = {}

        def initialize(**settings):
            signature.bind(**settings)
            seen.update(settings)
            raise RuntimeError("a mock")

        with monkeypatch.context() as patch:
            for name, value in environment.items():
                patch.setenv(name, str(value))
            patch.setattr(jax.distributed, "initialize", initialize)
            code, _, error = command(capsys, "run", "no-such-study", *flags)
        if seen:
            assert code == 1 and "could not join (a mock)" in error
        return seen or (code, error)

    yield run
    for name in cluster._JAX_SETTINGS.keys() & before.keys():
        jax.config.update(name, before[name])


def slurm(layout, total, number, node, local, gpus, **more):
    names = ("STEP_TASKS_PER_NODE", "STEP_NUM_TASKS", "PROCID", "NODEID", "LOCALID")
    own = dict(zip(names, (layout, total, number, node, local))) | more
    return {f"SLURM_{name}": value for name, value in own.items()} | {"CUDA_VISIBLE_DEVICES": gpus}


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (slurm("1(x8)", 8, 5, 5, 0, "0,1,2,3"), []),
        (slurm("4(x2)", 8, 5, 1, 1, "0,1,2,3"), [1]),
        (slurm("4,2(x2)", 8, 5, 1, 1, "0,1,2,3"), [1, 3]),
        (slurm("4(x2)", 8, 5, 1, 1, "1"), [0]),
        (slurm("4(x2)", 8, 5, 1, 1, "2,3", GPUS_PER_TASK=2), []),
        (slurm("4(x2)", 8, 5, 1, 1, "2,3", TRES_PER_TASK="gres/gpu:2"), []),
        (slurm("4(x2)", 8, 5, 1, 1, "0,1,2,3", TRES_BIND="gres/gpu:none"), [1]),
    ],
)
def test_slurm_s_tasks_share_out_every_gpu(joined, environment, gpus):
    settings = joined(environment)
    assert (settings["num_processes"], settings["process_id"]) == (8, 5)
    assert (settings["local_device_ids"], settings["cluster_detection_method"]) == (gpus, "slurm")


@pytest.mark.parametrize("names", cluster._MPI)
def test_mpi_wins_over_slurm_and_asks_for_an_address_that_it_lacks(joined, names):
    environment = slurm("1(x2)", 2, 1, 1, 0, "0,1") | dict(zip(names, (4, 3, 2, 1)))
    code, error = joined(environment)
    assert code == 2 and "Add --coordinator" in error
    settings = joined(environment, "--coordinator", "127.0.0.1:1")
    assert [settings[key] for key in ("num_processes", "process_id", "local_device_ids")] == [
        4,
        3,
        [1],
    ]
    assert (
        joined(environment | {"OMPI_MCA_orte_hnp_uri": "any"})["cluster_detection_method"] == "ompi"
    )


def test_a_lone_task_joins_nothing_and_half_the_flags_are_refused(joined):
    assert "no-such-study" in joined(slurm("1", 1, 0, 0, 0, "0,1"))[1]
    assert "--process-id" in joined({}, "--processes", "2")[1]


@pytest.mark.parametrize(
    ("parent", "number", "joins"),
    [("bash", 0, False), (None, 0, False), ("slurmstepd", 0, True), ("bash", 1, True)],
    ids=["typed", "no /proc", "srun from the shell", "a later task's script"],
)
def test_a_command_typed_in_a_slurm_shell_waits_for_nobody(
    joined, monkeypatch, parent, number, joins
):
    if parent:
        Path("comm").write_text(f"{parent}\n")
    monkeypatch.setattr(cluster, "Path", lambda _: Path("comm"))
    found = joined(slurm("4", 4, number, 0, number, "", PTY_PORT=40000))
    if joins:
        assert (found["num_processes"], found["process_id"]) == (4, number)
    else:
        assert found[0] == 2 and "no-such-study" in found[1] and "Waiting" not in found[1]


def test_a_setting_that_this_jax_lacks_is_left_out(joined, monkeypatch):
    monkeypatch.setitem(cluster._JAX_SETTINGS, "jax_no_such_setting", True)
    flags = ["--coordinator", "127.0.0.1:1", "--processes", 2, "--process-id", 0]
    assert joined({}, *flags)["num_processes"] == 2


@pytest.fixture
def start(monkeypatch):
    """Start a program with the command line of one of two processes that meet on loopback."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", address)
    started = []

    def process(program, number):
        flags = ["--coordinator", address, "--processes", "2", "--process-id", str(number)]
        words = [sys.executable, "-c", program, "run", "no-such-study", *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(words, **pipes))
        return started[-1]

    yield process
    for own in started:
        own.kill()


@pytest.mark.parametrize("number", [0, 1])
def test_a_process_whose_partner_never_comes_says_so_and_exits_with_1(start, number):
    alone = start(
        "from zonojax.command.cli import cluster, main; cluster._JOIN_SECONDS = 1; main()", number
    )
    out, error = alone.communicate(timeout=300)
    assert (alone.returncode, out) == (1, "")
    assert "Waiting for all 2 processes" in error
    assert "error: the processes could not join. Check that all 2 were started" in error


def test_two_processes_join_and_end_well_though_process_0_is_done_first(start):
    program = """
import time, jax
from zonojax.command.cli import parser
from zonojax.command.cli.cluster import join_hosts

arguments = parser().parse_args()
with join_hosts(arguments):
    print(jax.distributed.is_initialized())
    time.sleep(arguments.process_id)
"""
    for process in [start(program, number) for number in (0, 1)]:
        out, error = process.communicate(timeout=300)
        assert (process.returncode, out) == (0, "True\n"), error
        assert "error:" not in error
