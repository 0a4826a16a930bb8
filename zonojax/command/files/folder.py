"""A results folder: parts written as they finish, a record of the run, and the summary."""

import csv
import dataclasses
import hashlib
import importlib.metadata
import io
import json
import math
import platform
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import equinox as eqx
import filelock
import jax
import numpy as np
from jaxtyping import PyTree

from zonojax.command.files.study_file import STUDY_FORMAT
from zonojax.errors import InputError, inside
from zonojax.maths.runtime.identity import without_addresses
from zonojax.studies.parsing.formats import read_versioned_json
from zonojax.studies.parsing.writing import has_locks, replacing
from zonojax.studies.trials.axes import settings_at
from zonojax.studies.trials.drawn import Drawn
from zonojax.studies.trials.engine import Part
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.results import Outline, Results
from zonojax.studies.trials.study import Study
from zonojax.studies.trials.trial import BLINDNESS, SUMS, Outcome
from zonojax.version import __version__

RESULTS_FORMAT = 1
RECORD = "run.json"
_KIND = "zonojax results"
FIGURES = (
    "success-maps",
    "steps",
    "delays",
    "replay",
    "state-bounds",
    "residuals",
    "costs",
    "limits",
    "trade-off",
    "errors",
    "tolerances",
)
_DRAWN = [f"tolerance_{name}" for name in Drawn._fields]
# Beyond this many trials, the CSV would be far larger than the parts that it repeats.
_MAX_CSV_TRIALS = 1_000_000


def fingerprint(outline: Outline, batches: Mapping[str, Groups]) -> str:
    """A digest of all that decides a study's outcomes, with the programs of users' own parts."""
    digest = hashlib.sha256(json.dumps([__version__, outline]).encode())

    def add(node: PyTree) -> None:
        if isinstance(node, eqx.Module):
            digest.update(type(node).__qualname__.encode())
            add([getattr(node, field.name) for field in dataclasses.fields(node) if field.compare])
        elif isinstance(node, list | tuple):
            for child in node:
                add(child)
        elif eqx.is_array(node):
            digest.update(f"{node.shape}{node.dtype}".encode() + np.asarray(node).tobytes())
        elif not isinstance(node, jax.tree_util.PyTreeDef):
            digest.update(without_addresses(node).encode())

    for groups in batches.values():
        add(groups.group_of)
        for batch in groups.batches:
            add([batch, batch.scenarios[0], batch.methods[0]])
    return digest.hexdigest()[:32]


def _plain(value: PyTree) -> PyTree:
    """Plants, modes and sets as the tables of a study file."""
    if dataclasses.is_dataclass(value):
        return _plain(
            {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        )
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    is_numpy = eqx.is_array(value) or isinstance(value, np.generic)
    return np.asarray(value).tolist() if is_numpy else value


def resolved_study(study: Study, methods: Iterable[str], precision: str) -> dict[str, Any]:
    """The study as tables, with its defaults filled in and its matrix files read.

    Of a study made in Python, whose grid may be any function, this has the first cell.
    """
    tables = study.document or {
        "plant": study.plant_at(0),
        "modes": study.modes_at(0),
        **study.loop_at(0),
    }
    options = {
        name: getattr(study, name)
        for name in ("steps", "trials", "seed", "sampling", "stop", "grid")
    }
    options |= {
        "methods": list(methods),
        "inject": study.injected,
        "precision": precision,
        "method": settings_at(study.settings, study.cells[0]),
    }
    sizes = [scenario.problem.max_generators for scenario in study.scenarios]
    if callable(study.steps):
        options["steps"] = study.steps_at(0)
    if isinstance(study.max_generators, str):
        options["max_generators"] = study.max_generators
    elif study.document is None or len(set(sizes)) == 1:
        options["max_generators"] = sizes[0]
    return _plain({"format": STUDY_FORMAT, **tables, **options})


def versions() -> dict[str, str]:
    """The versions of Python and of the libraries that decide the numbers."""
    libraries = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "equinox", "numpy")
    }
    return {"zonojax": __version__, "python": platform.python_version(), **libraries}


def _cell(value: object) -> object:
    """A CSV cell. A name that a spreadsheet would take for a formula gets an apostrophe."""
    if isinstance(value, str):
        is_formula = value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
        # The csv module does not quote a carriage return, which would then end the row.
        value = value.replace("\r", "\n")
        return f"'{value}" if is_formula else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def _line(cells: Iterable[object]) -> str:
    """A row of a CSV file, without its end."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_cell, cells))
    return text.getvalue()[:-1]


def _column(values: np.ndarray) -> list[str]:
    """A column as text, with each value written once. A float32 keeps six digits, and no more."""
    if values.dtype == object:
        names = values.tolist()
        texts = {name: _line([name]) for name in set(names)}
        return [texts[name] for name in names]
    # By their bits, so that -0 keeps its sign.
    bits, places = np.unique(values.view(f"u{values.itemsize}"), return_inverse=True)
    written = "{:.6g}".format if values.dtype == np.float32 else str
    distinct = np.array(list(map(written, bits.view(values.dtype).tolist())), object)
    if values.dtype == np.float64:  # A tolerance that the trial does not have.
        distinct[np.isnan(bits.view(np.float64))] = ""
    return distinct[places].tolist()


def _outcomes(arrays: Mapping[str, np.ndarray]) -> Outcome:
    """A part's arrays. Older ones have no prices, or say nothing of blindness."""
    shape = arrays["status"].shape
    unknown = {name: np.full(shape, np.nan, np.float32) for name in SUMS}
    known = unknown | dict.fromkeys(("violated", *BLINDNESS), np.full(shape, -1, np.int32))
    return Outcome(*(arrays[name] if name in arrays else known[name] for name in Outcome._fields))  # type: ignore[arg-type]


def _drawn(arrays: Mapping[str, np.ndarray]) -> Drawn | None:
    """A part's tolerances, if its study has any."""
    return Drawn(*map(arrays.__getitem__, _DRAWN)) if _DRAWN[0] in arrays else None


class Folder:
    """A results folder. Every file in it is whole or absent."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def record(self) -> dict[str, Any]:
        """The record of the run."""
        with inside(self.path / RECORD):
            return read_versioned_json(self.path / RECORD, _KIND, RESULTS_FORMAT)

    def is_complete(self) -> bool:
        """Whether a run has finished here, with its summary."""
        return (self.path / "summary.csv").exists() and bool(self.record().get("complete"))

    def can_hold(self, digest: str) -> bool:
        """Whether the folder has this study's results, or nothing that a run would overwrite."""
        if (self.path / RECORD).exists():
            with suppress(InputError):
                return self.record().get("fingerprint") == digest
            return False
        ours = ("summary.csv", "trials.csv", "outcomes", *(f"{name}.png" for name in FIGURES))
        return not self.path.is_file() and not any((self.path / name).exists() for name in ours)

    def _lock(self) -> filelock.BaseFileLock:
        """A lock that goes with the process or, on a file system that has none, a marker file."""
        marker = None
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            marker = None if has_locks(self.path) else self.path / ".running"
            kind = filelock.SoftFileLock if marker else filelock.FileLock
            lock = kind(marker or self.path / ".lock", timeout=0)
            lock.acquire()
        except filelock.Timeout:
            stale = f" If that run was killed, delete {marker} to resume." if marker else ""
            raise InputError(
                f"another run is writing to {self.path}. "
                f"Wait for it, or choose another --out.{stale}"
            ) from None
        except OSError as error:
            raise InputError(
                f"{self.path} cannot be written ({error.strerror}). Choose another --out."
            ) from None
        return lock

    @contextmanager
    def claimed(self, digest: str) -> Iterator[None]:
        """Keep other runs out."""
        refusal = InputError(
            f"{self.path} holds other results, which stay as they are. "
            "Choose another --out, or delete it."
        )
        if not self.can_hold(digest):
            raise refusal
        lock = self._lock()
        try:
            if not self.can_hold(digest):
                raise refusal
            for leftover in [*self.path.glob(".*.partial"), *self.path.glob("outcomes/.*.partial")]:
                leftover.unlink()
            yield
        finally:
            lock.release()

    def write_record(self, record: Mapping[str, object]) -> None:
        """Write the record of the run."""
        with replacing(self.path / RECORD) as file:
            json.dump(
                {"kind": _KIND, "format": RESULTS_FORMAT, **record}, file, indent=1, default=str
            )

    def save(self, part: Part) -> None:
        """Store finished trials."""
        arrays: dict[str, Any] = part.outcomes._asdict() | dict(zip(_DRAWN, part.drawn or ()))
        with replacing(self.path / "outcomes" / f"{part.start:015d}.npz", "wb") as file:
            np.savez_compressed(file, **arrays)

    def parts(self) -> Iterator[Part]:
        """The stored parts, in order. A damaged or overlapping one is passed over."""
        end = 0
        for path in sorted(self.path.glob("outcomes/" + "[0-9]" * 15 + ".npz")):
            try:
                with np.load(path, allow_pickle=False) as arrays:
                    part = Part(int(path.stem), _outcomes(arrays), _drawn(arrays))
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
                continue
            if part.start >= end:
                end = part.span.stop
                yield part

    def write_tables(self, results: Results) -> None:
        """Write trials.csv, unless it would be huge, and summary.csv."""
        if results.counts["trials"].sum() <= _MAX_CSV_TRIALS:
            with replacing(self.path / "trials.csv") as file:
                for index, part in enumerate(results.parts()):
                    columns = results.trial_columns(part)
                    if index == 0:
                        file.write(_line(columns) + "\n")
                    rows = zip(*map(_column, columns.values()))
                    file.write("\n".join(map(",".join, rows)) + "\n")
        with replacing(self.path / "summary.csv") as file:
            csv.writer(file, lineterminator="\n").writerows(
                map(_cell, row) for row in results.summary_rows()
            )


def load_results(folder: str | Path) -> Results:
    """The results in a folder that a run has finished.

    Examples:
        >>> _ = zj.run("four-tank", methods=["aafd"], trials=10, out="first")
        >>> zj.load_results("first").outline.methods
        ['aafd']
    """
    stored = Folder(Path(folder))
    record = stored.record()
    try:
        results = Results(Outline(**record["outline"]), stored.parts, stored.path)
        for part in stored.parts():
            results.add(part)
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(
            f"{folder}: {RECORD} does not match the outcomes. "
            "Run the study again, into another folder."
        ) from None
    if (results.counts["trials"] != results.outline.trials).any():
        raise InputError(
            f"{folder}: the run is not finished, or a part is damaged. "
            "Run the same command again to finish it."
        )
    results.info = record
    return results
