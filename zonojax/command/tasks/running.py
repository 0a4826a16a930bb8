"""Running a study."""

import itertools
import re
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax

from zonojax.command.files.folder import Folder, fingerprint, load_results, resolved_study, versions
from zonojax.command.tasks.drawing import RunFigures
from zonojax.command.tasks.preparing import prepared
from zonojax.command.tasks.progress import RunProgress, say
from zonojax.errors import InputError
from zonojax.maths.runtime.devices import describe_devices, kernel_path
from zonojax.studies.trials import hosts
from zonojax.studies.trials.drawn import StudyTolerances
from zonojax.studies.trials.engine import Engine, Part
from zonojax.studies.trials.results import Outline, Results
from zonojax.studies.trials.study import Study

# Asks `run` for a folder under ./results that is free, or that holds the same study.
AUTOMATIC = Path("results")


def _folder(study: Study, out: str | Path | None, digest: str) -> Folder | None:
    if out is not AUTOMATIC:
        return None if out is None else Folder(Path(out))
    name = re.sub(r"[^\w.-]+", "-", Path(study.source or "study").stem).strip(".") or "study"
    names = (name if number == 1 else f"{name}-{number}" for number in itertools.count(1))
    folders = (Folder(AUTOMATIC / name) for name in names)
    return next(folder for folder in folders if folder.can_hold(digest))


def _record(engine: Engine, outline: Outline, digest: str) -> dict[str, Any]:
    """What run.json says of a run that has yet to finish."""
    devices = describe_devices()
    if jax.process_count() > 1:
        devices += f", in each of {jax.process_count()} processes"
    return {
        "fingerprint": digest,
        "complete": False,
        "device": devices,
        "kernels": engine.kernels(),
        "versions": versions(),
        "outline": outline._asdict(),
        "from_file": engine.study.document is not None,
        "study": resolved_study(engine.study, engine.batches, engine.precision),
    }


def _claim(folder: Folder | None, digest: str, stack: ExitStack) -> None:
    """Hold the folder until the stack closes. The other hosts are told of a refusal."""
    try:
        if folder:
            stack.enter_context(folder.claimed(digest))
    except InputError:
        hosts.agree_on_spans(None, digest)
        raise


def _stored_spans(results: Results) -> list[range]:
    """Count the parts that an earlier run has left, and return their spans."""
    spans = []
    for part in results.parts():
        results.add(part)
        spans.append(part.span)
    return spans


def run(
    study: Study | str | Path,
    *,
    out: str | Path | None = None,
    progress: bool = True,
    **changes: object,
) -> Results:
    """Simulate a study's trials under each of its methods. Print the result for a table of rates.

    It uses all local devices, and all hosts if `jax.distributed` is set up.

    Args:
        study: a bundled name, a TOML file or a `Study`.
        out: a folder for the results and figures. Parts are stored as they finish, so the same
            call resumes a run that was cut short. Other results there are never overwritten.
        progress: report progress on standard error.
        **changes: attributes of the `Study` to change, such as `methods`, `trials` or `seed`.

    Examples:
        >>> results = zj.run("four-tank", methods=["aafd"], trials=10)
        >>> round(results.rate("aafd"), 1)
        0.7
    """
    return run_and_show(study, out, progress, changes, lambda _: None)


def run_and_show(
    study: Study | str | Path,
    out: str | Path | None,
    progress: bool,
    changes: dict,
    show: Callable[[Results], None],
) -> Results:
    """`run`, which hands the results to `show` before it draws them."""
    started = time.perf_counter()
    study, batches, inputs, remarks = prepared(study, changes)
    tolerances = StudyTolerances(study, next(iter(batches.values())))
    outline = Outline.of(study, batches)
    outline = outline._replace(inputs=inputs, remarks=remarks, tolerances=tolerances.ranges)
    engine = Engine(study, batches)
    leads = hosts.is_leader()
    digest, progress, kept = fingerprint(outline, batches), progress and leads, list[Part]()
    folder = _folder(study, out, digest) if leads else None
    results = (
        Results(outline, folder.parts, folder.path)
        if folder
        else Results(outline, lambda: kept, None)
    )
    results.info = _record(engine, outline, digest)

    with ExitStack() as stack:
        _claim(folder, digest, stack)
        done = _stored_spans(results)
        spans = hosts.agree_on_spans(engine.spans(done, jax.process_count()), digest)
        if folder and not spans and folder.is_complete():
            say(f"{folder.path} holds these results already.", progress)
            show(results := load_results(folder.path))
            return results
        figures = None
        if folder:
            folder.write_record(results.info)
            stack.callback(engine.under_way.set)
            figures = RunFigures(engine, results, folder.path)

        meter = RunProgress(engine, results.info["device"], done, progress)
        stack.callback(meter.close)
        for part in hosts.run_on_all_hosts(engine, spans):
            part = part._replace(drawn=tolerances.drawn(part.span))
            if folder:
                folder.save(part)
            elif out is None:
                kept.append(part)
            results.add(part)
            meter.add(part.span)
            if figures:
                figures.draw_what_is_ready()
        meter.close()
        engine.under_way.set()  # With no trials left to run, nothing else would.

        seconds = {"compile": engine.compile_seconds, "run": engine.run_seconds}
        results.info["seconds"] = {**seconds, "total": time.perf_counter() - started}
        results.info |= {"complete": True, "resumed_trials": meter.resumed}
        results.info["kernels"] = engine.kernels()
        results.info["blindness"] = results.blind.advice(study, batches)
        if engine.kernels() == "jax" and kernel_path() == "cuda":
            say("No CUDA kernel suits these sizes, so their slower twins in JAX ran.", progress)
        if leads:
            show(results)
        if folder and figures:
            figures.finish()
            folder.write_tables(results)
            folder.write_record(results.info)
            say(f"Results are in {folder.path}", progress)
    if results.counts["wrong"].any():
        warnings.warn(
            "some trials are wrong: the true mode was excluded, or an alarm came early. "
            "Check the test, and replay one.",
            stacklevel=2,
        )
    return results
