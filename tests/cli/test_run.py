"""The run command's files, and runs that are cut short or shared among processes."""

import csv
import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest
from helpers import SAMPLES, command

import zonojax as zj
from zonojax.command.cli.cache_folder import keep_compiled_code
from zonojax.command.files.folder import Folder
from zonojax.maths.runtime import cache
from zonojax.studies.design.aims import AIMS
from zonojax.studies.methods.catalogue import PRESETS
from zonojax.studies.methods.summaries import SUMMARIES

STUDY = SAMPLES / "three-pumps.toml"
LONG = ["run", str(STUDY), "--methods", "hull", "--trials", "20000"]
pytestmark = pytest.mark.usefixtures("as_users_compile")


def start(*flags, **environment):
    # A shell's background job ignores Ctrl-C, and the child would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    return subprocess.Popen(
        [sys.executable, "-m", "zonojax", *LONG, *flags],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    )


def wait_for_parts(folder, count, process):
    deadline = time.monotonic() + 300
    while len(list(Path(folder).glob("outcomes/*.npz"))) < count:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("ZONOJAX_COMPILE", raising=False)
        zj.run(STUDY, methods=["hull"], trials=20000, out=folder)
    return (folder / "summary.csv").read_text()


def test_the_files_and_that_nothing_is_overwritten(capsys):
    words = ["run", STUDY, "--methods", "hull", "--trials", 5]
    code, out, error = command(capsys, *words)
    folder = Path("results/three-pumps")
    summary = (folder / "summary.csv").read_text()
    record = json.loads((folder / "run.json").read_text())
    assert code == 0
    assert "95% interval" in out
    assert "on CPU" in error
    assert summary.startswith("method,injected,f,trials,isolated,wrong,failed,mean_step")
    assert (summary.count("\n"), (folder / "trials.csv").read_text().count("\n")) == (9, 41)
    assert {path.stem for path in folder.glob("*.png")} == {"success-maps", "steps", "replay"}
    assert (record["study"]["trials"], record["versions"]["zonojax"], record["complete"]) == (
        5,
        zj.__version__,
        True,
    )

    assert command(capsys, *words)[:2] == (0, out)
    code, _, error = command(capsys, *words, "--seed", 1, "--out", folder)
    assert code == 2
    assert "holds other results" in error
    assert command(capsys, *words, "--seed", 1)[0] == 0
    assert (
        Path("results/three-pumps-2/summary.csv").read_text()
        != summary
        == (folder / "summary.csv").read_text()
    )
    assert command(capsys, "plot", folder, "--format", "pdf")[:2] == (0, out)
    assert (folder / "success-maps.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_names_stay_text(capsys):
    text = (
        STUDY.read_text()
        .replace("pump-1", "=SUM(1,2)")
        .replace("pump-2", r"$\\nope$/..")
        .replace("pump-3", "_x")
    )
    Path("names.toml").write_text(text.replace("seed", "onset = 2\nseed"))
    assert (
        command(capsys, "run", "names.toml", "--methods", "hull", "--trials", 3, "--out", "out")[0]
        == 0
    )
    with Path("out/summary.csv").open() as file:
        assert {row["injected"] for row in csv.DictReader(file)} == {
            "healthy",
            "'=SUM(1,2)",
            r"$\nope$/..",
            "_x",
        }
    assert "=SUM(1,2)" in set(zj.load_results("out").summary().injected)
    assert len(list(Path("out").glob("*.png"))) == 6


@pytest.mark.slow
def test_a_run_resumes_after_ctrl_c_sigterm_a_kill_and_a_damaged_part(unbroken, capsys):
    for parts, ending, code in (
        (1, signal.SIGINT, 130),
        (6, signal.SIGTERM, 143),
        (12, signal.SIGKILL, -9),
    ):
        process = start("--out", "out")
        wait_for_parts("out", parts, process)
        process.send_signal(ending)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode == code
    with pytest.raises(zj.InputError, match="not finished"):
        zj.load_results("out")
    min(Path("out").glob("outcomes/*.npz")).write_bytes(b"PK")
    assert "resuming" in command(capsys, *LONG, "--out", "out")[2]
    assert Path("out/summary.csv").read_text() == unbroken


def test_a_run_resumes_after_a_full_disk(unbroken, capsys, monkeypatch):
    writes = iter(range(4))

    def fsync(_):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        code, _, error = command(capsys, *LONG, "--out", "out")
    assert code == 1
    assert "No space left" in error
    assert command(capsys, *LONG, "--out", "out")[0] == 0
    assert Path("out/summary.csv").read_text() == unbroken


def test_a_failed_replay_costs_no_trials_and_the_same_call_then_draws(monkeypatch):
    def run():
        return zj.run(STUDY, methods=["hull"], trials=20, out="out", progress=False)

    with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
        broken.setattr("zonojax.command.tasks.drawing.example_trial", lambda *_: 1 / 0)
        run()
    results = run()
    assert results.info["resumed_trials"] == results.counts["trials"].sum()
    assert {path.stem for path in Path("out").glob("*.png")} == {"success-maps", "steps", "replay"}


def test_two_runs_cannot_share_a_folder(capsys):
    with Folder(Path("out")).claimed("any"):
        code, _, error = command(capsys, *LONG, "--out", "out")
    assert code == 2
    assert "another run" in error


def on_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        flags = [
            "--out",
            "out",
            "--coordinator",
            f"127.0.0.1:{free.getsockname()[1]}",
            "--processes",
            "2",
        ]
    return [start(*flags, "--process-id", str(rank)) for rank in range(2)]


@pytest.mark.slow
def test_two_processes_survive_the_loss_of_either_and_give_the_same_summary(unbroken):
    for lost, parts in ((1, 2), (0, 16)):
        processes = on_two_processes()
        wait_for_parts("out", parts, processes[0])
        processes[lost].kill()
        errors = [process.communicate(timeout=200)[1] for process in processes]
        assert "a process of this run was lost" in errors[1 - lost]
        assert processes[1 - lost].returncode != 0
    mpi = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}
    processes = [
        start("--out", "out", **mpi, OMPI_COMM_WORLD_RANK=rank, OMPI_COMM_WORLD_LOCAL_RANK=rank)
        for rank in "01"
    ]
    outputs = [process.communicate(timeout=300) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    assert outputs[0][0].startswith("method")
    assert outputs[1][0] == ""
    assert Path("out/summary.csv").read_text() == unbroken


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_with_no_locks_works_and_a_stale_marker_is_named(code, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with Folder(Path("out")).claimed("digest"):
        held = Path("out/.running").read_bytes()
    with Folder(Path("out")).claimed("digest"):
        pass
    Path("out/.running").write_bytes(held)
    with (
        pytest.raises(zj.InputError, match="delete out/.running"),
        Folder(Path("out")).claimed("digest"),
    ):
        pass


def test_the_cache_is_bounded_and_heals_and_the_cpu_stays_at_hand():
    script = """
import os, pathlib, warnings, jax
from zonojax.command.cli.process import configure
jax.config.update("jax_platforms", "cuda")
(old := pathlib.Path("zonojax/old-cache")).parent.mkdir()
with old.open("wb") as file:
    file.truncate(600_000_000)
configure()
assert jax.config.jax_platforms == "cuda,cpu" and not old.exists()
assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
warnings.simplefilter("error")
for attempt in range(2):
    jax.clear_caches()
    jax.jit(lambda x: x + 1)(1.0)
    (entry,) = pathlib.Path("zonojax").glob("jit__lambda*-cache")
    assert entry.stat().st_size > 100
    entry.write_bytes(entry.read_bytes()[:100])
"""
    subprocess.run(
        [sys.executable, "-P", "-c", script],
        check=True,
        env=os.environ | {"XDG_CACHE_HOME": str(Path.cwd())},
    )


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs the permissions of POSIX")
def test_a_cache_that_others_can_write_to_is_not_read(capsys, monkeypatch):
    def stored_or(value):
        return cache._load_or_make("entry", (), lambda: value)

    monkeypatch.setattr(cache, "_folder", Path.cwd())
    assert stored_or("first") == stored_or("other") == "first"
    (entry,) = Path.cwd().glob("entry-*.program")
    entry.chmod(0o666)
    assert stored_or("second") == "second"
    monkeypatch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
    assert stored_or("third") == "third"

    cache.keep_programs_in(None)
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path.cwd()))
    keep_compiled_code()
    assert "Others can write to the cache" in capsys.readouterr().err
    assert not cache.is_on() and "jax_compilation_cache_dir" not in settings


@pytest.mark.parametrize("word", ["--help", "--version", "list"])
def test_looking_things_up_imports_no_jax(word):
    script = f"""
import contextlib, sys
from zonojax.command.cli import execute
with contextlib.suppress(SystemExit):
    execute(["{word}"], prepare=sys.exit)
assert not {{"jax", "numpy"}} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and len(done.stdout) > 10, done.stderr


def test_the_command_s_own_lists_are_complete(capsys):
    assert SUMMARIES.keys() == PRESETS.keys()
    with pytest.raises(SystemExit):
        command(capsys, "tune", "--help")
    assert f"{{{','.join(AIMS)}}}" in capsys.readouterr().out
