"""Running a study, replaying one of its trials, and drawing its figures."""

import itertools
import math
import re
import time
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax

from zonojax import plot
from zonojax.errors import InputError, unknown
from zonojax.files.folder import Folder, fingerprint, load_results, resolved_study, versions
from zonojax.files.methods import resolve_methods
from zonojax.files.study_file import load_study, study_from_tables
from zonojax.kernels.devices import describe_devices, kernel_path
from zonojax.plot.figures import FORMATS, import_in_background, save
from zonojax.study import hosts
from zonojax.study.engine import Engine, Part, prepare
from zonojax.study.replay import Replay
from zonojax.study.results import Outline, Results
from zonojax.study.schedules import Batch
from zonojax.study.study import Study, whole_number
from zonojax.tasks.progress import bar, say, warn_if_slow

# Asks `run` for a folder under ./results that is free, or that holds the same study.
AUTOMATIC: Any = object()
# A longer trial is too long to draw, and its trace too large to keep for that.
_MAX_DRAWN_STEPS = 2000


def study_and_batches(
    study: Study | str | Path, changes: Mapping[str, Any]
) -> tuple[Study, dict[str, Batch]]:
    """The study with these changes, and its methods' batches. All input is checked here."""
    study = load_study(study).replace(**changes)
    with study.naming_errors():
        methods = resolve_methods(study)
        if not methods:
            raise InputError("methods is empty. Name at least one.")
    problem = study.scenarios[0].problem
    if problem.given_inputs is None:
        with study.naming_errors():
            problem.admissible_inputs()
    return study, prepare(study, methods)


def _automatic_folder(study: Study, digest: str) -> Folder:
    name = re.sub(r"[^\w.-]+", "-", Path(study.source or "study").stem).strip(".") or "study"
    folders = (
        Folder(Path("results") / (name if number == 1 else f"{name}-{number}"))
        for number in itertools.count(1)
    )
    return next(folder for folder in folders if folder.can_hold(digest))


def run(
    study: Study | str | Path,
    *,
    out: str | Path | None = None,
    progress: bool = True,
    **changes: Any,
) -> Results:
    """Run a study on all local devices, and on all hosts if `jax.distributed` is set up.

    Args:
        study: a bundled name, a TOML file or a `Study`.
        out: a folder for the results and figures. Parts are stored as they finish, so the same
            call resumes a run that was cut short. Other results there are never overwritten.
        progress: report progress on standard error.
        **changes: attributes of the `Study` to change, such as `methods`, `trials` or `seed`.
    """
    started = time.perf_counter()
    study, batches = study_and_batches(study, changes)
    engine, outline, leads = Engine(study, batches), Outline.of(study, batches), hosts.is_leader()
    digest, progress, kept = fingerprint(outline, batches), progress and leads, list[Part]()
    folder = None
    if out is not None and leads:
        folder = _automatic_folder(study, digest) if out is AUTOMATIC else Folder(Path(out))
    results = Results(
        outline, folder.parts if folder else lambda: kept, folder.path if folder else None
    )
    devices = describe_devices()
    if jax.process_count() > 1:
        devices += f", in each of {jax.process_count()} processes"
    results.info = {
        "fingerprint": digest,
        "complete": False,
        "device": devices,
        "kernels": kernel_path(),
        "versions": versions(),
        "outline": outline._asdict(),
        "from_file": study.document is not None,
        "study": resolved_study(study, batches, engine.precision),
    }

    with ExitStack() as stack:
        try:
            if folder:
                stack.enter_context(folder.claimed(digest))
        except InputError:
            hosts.agree_on_spans(None, digest)
            raise
        done = []
        for part in results.parts():
            results.add(part)
            done.append(part.span)
        spans = hosts.agree_on_spans(engine.spans(done, jax.process_count()), digest)
        if (
            folder
            and not spans
            and (folder.path / "summary.csv").exists()
            and folder.record().get("complete")
        ):
            say(f"{folder.path} holds these results already.", progress)
            return load_results(folder.path)
        if folder:
            folder.write_record(results.info)

        each = len(batches) * len(outline.injected)
        total, resumed = len(study.cells) * study.trials * each, sum(map(len, done)) * each
        how = f"on {devices}, in {engine.precision}, with the {kernel_path()} kernels"
        say(f"{total:,} trials {how}" + f"; resuming after {resumed:,}" * bool(done), progress)
        warn_if_slow(progress)
        say(f"Compiling {', '.join(batches)} ...", progress and bool(spans))
        meter = None
        background = ThreadPoolExecutor(1)
        stack.callback(engine.under_way.set)
        example = None
        if folder and spans:
            example = background.submit(_example_meanwhile, engine)
        for part in hosts.run_on_all_hosts(engine, spans):
            if meter is None:
                meter = stack.enter_context(bar(total, "trials", progress, resumed))
            if folder:
                folder.save(part)
            elif out is None:
                kept.append(part)
            results.add(part)
            meter.update(len(part.span) * each)
        if meter is not None:
            meter.close()

        seconds = {
            "compile": engine.compile_seconds,
            "run": engine.run_seconds,
            "total": time.perf_counter() - started,
        }
        results.info |= {"complete": True, "seconds": seconds, "resumed_trials": resumed}
        if folder:
            shown = example.result() if example else _example(study, batches)
            _draw(results, shown, folder.path, "png")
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


def _example_meanwhile(engine: Engine) -> Replay | None:
    engine.under_way.wait()
    example = _example(engine.study, engine.batches)
    import_in_background()
    return example


def _example(study: Study, batches: Mapping[str, Batch]) -> Replay | None:
    """The trial for the figures: the middle cell's first, with the first method and fault."""
    name, healthy = next(iter(batches)), study.modes_at(0)[0].name
    injection = next((index for index, mode in enumerate(study.injected) if mode != healthy), 0)
    if study.steps > _MAX_DRAWN_STEPS:
        return None
    try:
        return Replay.of(batches[name], name, study.injected, len(study.cells) // 2, injection, 0)
    except InputError:  # The trace is past the limits.
        return None


def _draw(results: Results, example: Replay | None, folder: Path, format: str) -> list[Path]:
    detects = any(results.outline.ends_at_alarm) or results.outline.late_onset
    figures: dict[str, tuple] = {
        "success-maps": (plot.success_maps, results),
        "steps": (plot.steps, results),
    }
    if detects:
        figures["delays"] = (plot.delays, results)
    if example is not None:
        figures["replay"] = (plot.replay, example)
        if detects:
            figures |= {
                "state-bounds": (plot.state_bounds, example),
                "residuals": (plot.residuals, example),
            }
    for name, (draw, subject) in figures.items():
        save(draw(subject), folder / f"{name}.{format}")
    return [folder / f"{name}.{format}" for name in figures]


def redraw(folder: str | Path, format: str = "png") -> list[Path]:
    """Draw a results folder's figures again, as "png", "pdf" or "svg", and return their paths."""
    if format.lower() not in FORMATS:
        raise unknown("figure format", format, FORMATS)
    results, example = load_results(folder), None
    if results.info.get("from_file"):
        try:
            study = study_from_tables(results.info["study"], str(folder), Path())
            example = _example(*study_and_batches(study, {"methods": results.outline.methods[:1]}))
        except InputError as error:
            warnings.warn(f"the replayed trial is left out: {error}", stacklevel=2)
    return _draw(results, example, Path(folder), format.lower())


def replay(
    study: Study | str | Path,
    method: Any = None,
    *,
    injected: str | None = None,
    cell: int | Mapping[str, float] = 0,
    trial: int = 0,
    **changes: Any,
) -> Replay:
    """Run one trial of a study again, and keep its sets, gains and inputs.

    Args:
        study: a bundled name, a TOML file or a `Study`.
        method: a name or a `Method`; by default the study's first.
        injected: the injected mode; by default the study's first.
        cell: the cell's index, or its value on each axis.
        trial: the trial's index in its cell.
        **changes: attributes of the `Study` to change, such as `seed`.
    """
    study = load_study(study).replace(**changes)
    own = (
        resolve_methods(study)
        if method is None or (isinstance(method, str) and method in study.methods)
        else {}
    )
    name = next(iter(own)) if method is None else method if isinstance(method, str) else "method"
    if injected is not None and injected not in study.injected:
        raise unknown("injected mode", injected, study.injected)
    if isinstance(cell, Mapping):
        for axis in cell.keys() - study.grid.keys():
            raise unknown("grid axis", axis, study.grid)
        matches = [
            i
            for i, values in enumerate(study.cells)
            if all(math.isclose(values[a], v) for a, v in cell.items())
        ]
        if not matches:
            raise InputError(
                f"the grid has no cell at {dict(cell)}. Its axes are {dict(study.grid)}."
            )
        cell = matches[0]
    if (
        whole_number(cell, "cell", 0) >= len(study.cells)
        or whole_number(trial, "trial", 0) >= 2**31
    ):
        raise InputError(f"give a cell below {len(study.cells)}, and a trial below 2**31.")
    batch = study_and_batches(study, {"methods": {name: own.get(name, method)}})[1][name]
    return Replay.of(
        batch,
        name,
        study.injected,
        cell,
        study.injected.index(injected or study.injected[0]),
        trial,
    )
