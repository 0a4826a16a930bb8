"""What each launcher's environment makes of a run's place and GPUs. Nothing is contacted."""

import jax
import pytest
from helpers import command

from zonojax.cli import cluster


@pytest.fixture
def joined(monkeypatch, capsys):
    """What a run would pass to `jax.distributed.initialize`, or else its exit code and message."""

    def run(environment, *flags):
        seen = {}

        def initialize(**settings):
            seen.update(settings)
            raise RuntimeError("a mock")

        monkeypatch.setattr(cluster.os, "environ", {k: str(v) for k, v in environment.items()})
        monkeypatch.setattr(jax.config, "update", lambda *_: None)
        monkeypatch.setattr(jax.distributed, "initialize", initialize)
        code, _, error = command(capsys, "run", "no-such-study", *flags)
        monkeypatch.undo()
        return seen or (code, error)

    return run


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
