"""Joining the other processes of a run, whether flags, `srun` or `mpirun` started them."""

import argparse
import os
import re
import subprocess
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax

from zonojax.errors import InputError, RunError
from zonojax.maths.runtime.devices import nvidia_gpus
from zonojax.studies.trials.hosts import LOST

_JOIN_SECONDS = 120
_JAX_SETTINGS = {
    "jax_cpu_collectives_implementation": "gloo",
    # Without this JAX aborts process 0 too when another is lost.
    "jax_enable_recoverability": True,
    # This service would catch SIGTERM and go on. A run that is ended can be resumed.
    "jax_enable_preemption_service": False,
}
# The variables of Open MPI, and of MPICH and Intel MPI, in the order of `Launch`.
_MPI = (
    tuple(f"OMPI_COMM_WORLD_{name}" for name in ("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK")),
    ("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
)


class Launch(NamedTuple):
    """This process's place among all those of a run, and among those of its own node."""

    launcher: str
    processes: int
    number: int
    on_node: int
    number_on_node: int


def _typed_in_a_shell() -> bool:
    """Whether this is a command in the shell of `srun --pty` or `salloc`, which runs only once.

    An `srun` from that shell may pass the shell's variables on, but SLURM starts its tasks itself.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    with suppress(OSError):
        return Path(f"/proc/{os.getppid()}/comm").read_text("utf-8").strip() != "slurmstepd"
    return True


def _by_slurm() -> Launch | None:
    if "SLURM_STEP_NUM_TASKS" not in os.environ or _typed_in_a_shell():
        return None
    total, number, node, local = (
        int(os.environ.get(f"SLURM_{name}", 0))
        for name in ("STEP_NUM_TASKS", "PROCID", "NODEID", "LOCALID")
    )
    # "4(x2),1" is four tasks on each of two nodes, and one on the third.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, times in runs for _ in range(int(times or 1))]
    return Launch("slurm", total, number, counts[node] if counts else total, local)


def _launch() -> Launch | None:
    # MPI comes first: inside a SLURM job it starts its own daemons with srun.
    for names in _MPI:
        if all(name in os.environ for name in names):
            return Launch("mpi", *(int(os.environ[name]) for name in names))
    return _by_slurm()


def _own_gpus(launch: Launch) -> list[int] | None:
    """This process's share of the GPUs that it sees; an empty list for all of them."""
    if "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    binding = " ".join(os.environ.get(f"SLURM_TRES_{name}", "") for name in ("PER_TASK", "BIND"))
    handed_out = "SLURM_GPUS_PER_TASK" in os.environ or re.search(r"gpu(?!:none)", binding)
    if launch.on_node == 1 or (launch.launcher == "slurm" and handed_out):
        return []
    count = nvidia_gpus() or launch.on_node
    return list(range(launch.number_on_node % count, count, launch.on_node))


def _meeting_point(launch: Launch) -> dict[str, str]:
    if launch.launcher == "slurm":
        return {"cluster_detection_method": "slurm"}
    if launch.on_node == launch.processes:
        job = os.environ.get("PMIX_NAMESPACE", str(os.getppid()))
        return {"coordinator_address": f"127.0.0.1:{61440 + zlib.crc32(job.encode()) % 4096}"}
    if "OMPI_MCA_orte_hnp_uri" in os.environ:
        return {"cluster_detection_method": "ompi"}
    raise InputError("this MPI does not say where process 0 is. Add --coordinator HOST:PORT.")


def _joining(arguments: argparse.Namespace) -> dict[str, Any] | None:
    """The arguments of `jax.distributed.initialize`, or None for a process that is alone."""
    address, count, number = arguments.coordinator, arguments.processes, arguments.process_id
    settings: dict[str, Any] = {}
    if (launch := _launch()) and launch.processes > 1:
        count = launch.processes if count is None else count
        number = launch.number if number is None else number
        settings["local_device_ids"] = _own_gpus(launch)
        if not address and "JAX_COORDINATOR_ADDRESS" not in os.environ:
            settings |= _meeting_point(launch)
    elif (address, count, number) == (None, None, None):
        return None
    has_address = address.rpartition(":")[2].isdecimal() if address else bool(settings)
    if not has_address or None in (count, number) or not 0 <= number < count:
        raise InputError(
            "give --coordinator HOST:PORT, --processes N, and a --process-id from 0 to N - 1."
        )
    return {"coordinator_address": address, "num_processes": count, "process_id": number} | settings


def _keep_libraries_off_stdout() -> None:
    """Gloo announces its connections on standard output, which is for results alone."""
    encoding = sys.stdout.encoding
    if sys.stdout is sys.__stdout__:
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=encoding, errors="backslashreplace")
        os.dup2(2, 1)


@contextmanager
def _last_words(message: str) -> Iterator[None]:
    """Have a small process print the message if this one dies inside the block.

    When process 0 is lost, JAX's runtime may abort the others before they can say anything.
    """
    script = "import sys; sys.stdin.read() or print(sys.argv[1], file=sys.stderr)"
    command = [sys.executable, "-S", "-c", script, message]
    witness = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    try:
        yield
    finally:
        witness.communicate(b"alive")


@contextmanager
def _giving_up_after(seconds: float) -> Iterator[None]:
    """Exit with 1 if the block lasts too long. JAX's own limit would abort the process."""
    timer = threading.Timer(seconds, os._exit, [1])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _wait_until_alone(processes: int) -> None:
    """Wait until every other process has left or is lost. JAX has no public call for this."""
    with suppress(ImportError, AttributeError, RuntimeError):
        from jax._src.distributed import global_state

        client = global_state.client
        assert client is not None
        # This returns once all that are still there have called it, and the others never do.
        client.get_live_nodes(list(range(processes)))


@contextmanager
def _as_one_of(processes: int, number: int) -> Iterator[None]:
    """Process 0 leaves a finished run last: it holds the service, whose end aborts the others."""
    with _last_words(f"error: {LOST}"):
        yield
        if number == 0:
            _wait_until_alone(processes)
        jax.distributed.shutdown()


def join_hosts(arguments: argparse.Namespace) -> AbstractContextManager:
    """Join the other processes of a run, if it has any, and return the context in which to run."""
    if (settings := _joining(arguments)) is None:
        return nullcontext()
    for name, value in _JAX_SETTINGS.items():
        if name in jax.config.values:  # They come and go between releases.
            jax.config.update(name, value)
    mend = f"Check that all {settings['num_processes']} were started, and --coordinator."
    print(
        f"Waiting for all {settings['num_processes']} processes, {_JOIN_SECONDS} s at most ...",
        file=sys.stderr,
    )
    try:
        with (
            _last_words(f"error: the processes could not join. {mend}"),
            _giving_up_after(_JOIN_SECONDS),
        ):
            jax.distributed.initialize(**settings, initialization_timeout=_JOIN_SECONDS + 30)
        _keep_libraries_off_stdout()
    except (RuntimeError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise RunError(f"the processes could not join ({reason}). {mend}") from None
    return _as_one_of(settings["num_processes"], settings["process_id"])
