"""A monitor's state as a file: a NumPy archive of arrays, and JSON that says how they belong.

A file can name only the classes listed here, and no code runs when it is read. Their names and
attributes are the format, so a change to them needs a new `_FORMAT`.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from zonojax.core.diagnosis.bank import BankState
from zonojax.core.diagnosis.inputs import Choice
from zonojax.core.diagnosis.reading import Reading
from zonojax.core.systems.instant import StepUncertainty
from zonojax.errors import InputError, inside
from zonojax.logs.monitoring import breaches, events, fault_size, verdict
from zonojax.logs.monitoring.bank_runner import RunningBank
from zonojax.logs.monitoring.healthy_mode import ModelDetector
from zonojax.logs.monitoring.lasting_fault import ModelEpisode
from zonojax.logs.monitoring.model_monitor import ModelMonitor
from zonojax.logs.monitoring.promise import Lapses
from zonojax.logs.monitoring.recent_rows import RecentRows
from zonojax.logs.monitoring.unwatched import UnwatchedRows
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box
from zonojax.maths.relations.checking import Checked, Run
from zonojax.studies.parsing.encodings import read_bytes
from zonojax.studies.parsing.formats import check_format
from zonojax.studies.parsing.writing import replacing

_KIND = "zonojax monitor"
_FORMAT = 1
_CONTAINERS = (tuple, list, set, dict)
_CLASSES = {
    kind.__name__: kind
    for kind in (
        *_CONTAINERS,
        *(BankState, Choice, Reading, StepUncertainty, Samples, Box, Checked, Run),
        *(events.EventLog, events.Healthy, events.Suspect, events.Fault, events.Recovering),
        *(breaches.RelationMonitor, breaches.BreachDetector, breaches.BreachEpisode, RecentRows),
        *(ModelMonitor, ModelDetector, ModelEpisode, RunningBank, Lapses, UnwatchedRows),
        *(verdict.Event, verdict.Deferred, fault_size.Sizing, fault_size.Range),
    )
}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_MISREADING = (ValueError, LookupError, TypeError, AttributeError)


class Context(NamedTuple):
    """What follows from a monitor's arguments, and so is referred to but not stored."""

    fixed: Sequence[object]
    # Examples of the states of a method's parts, whose classes may be a user's.
    templates: PyTree
    # A file belongs to the monitor if it has the same outline, and but for rounding these numbers.
    outline: str
    numbers: Sequence[np.ndarray]

    @property
    def structures(self) -> list:
        """Those of the templates' parts that are of no listed class."""
        parts = jax.tree.leaves(self.templates, lambda node: not _is_listed(node))
        return [jax.tree.structure(part) for part in parts]


def _is_listed(node: object) -> bool:
    return _CLASSES.get(type(node).__name__) is type(node)


def save(path: Path, state: object, context: Context) -> None:
    """Write the state. Each object is one entry, which gives its kind and its parts' places."""
    arrays = list(context.numbers)
    structures = context.structures
    entries: list[object] = [None] * len(context.fixed)
    # It holds the objects too, so that no address is used again.
    places = {id(node): (place, node) for place, node in enumerate(context.fixed)}

    def entry(node: object) -> object:
        if node is None or isinstance(node, str | int | float | np.generic):
            return node.item() if isinstance(node, np.generic) else node
        if isinstance(node, np.ndarray | jax.Array):
            arrays.append(np.asarray(node))
            return ["array", len(arrays) - 1]
        if not _is_listed(node):
            leaves, structure = jax.tree.flatten(node)
            return ["tree", structures.index(structure), place_of(leaves)]
        parts = node if isinstance(node, _CONTAINERS) else [node.__getstate__()]
        return [type(node).__name__, *map(place_of, node.items() if type(node) is dict else parts)]

    def place_of(node: object) -> int:
        if id(node) not in places:
            entries.append(entry(node))
            places[id(node)] = len(entries) - 1, node
        return places[id(node)][0]

    place_of(state)
    header = {"kind": _KIND, "format": _FORMAT, "outline": context.outline, "entries": entries}
    with replacing(path, "wb") as file:
        np.savez_compressed(file, *arrays, header=json.dumps(header).encode())


def _is_close(own: np.ndarray, stored: np.ndarray) -> bool:
    slack = 1e-14 * np.abs(own[np.isfinite(own)]).max(initial=0)
    return np.allclose(own, stored, rtol=1e-9, atol=slack, equal_nan=True)


def _built(entries: list, archive: np.lib.npyio.NpzFile, context: Context) -> PyTree:
    """The last entry's object. Each entry's parts come before it."""
    nodes = list(context.fixed)
    structures = context.structures
    for entry in entries[len(nodes) :]:
        if not isinstance(entry, list):
            nodes.append(entry)
        elif entry[0] == "array":
            nodes.append(archive[f"arr_{entry[1]}"])
        elif entry[0] == "tree":
            nodes.append(structures[entry[1]].unflatten(nodes[entry[2]]))
        else:
            kind: PyTree = _CLASSES[entry[0]]
            parts: list = [nodes[place] for place in entry[1:]]
            if issubclass(kind, _CONTAINERS):
                nodes.append(kind(parts) if kind in _CONTAINERS else kind(*parts))
            else:
                nodes.append(object.__new__(kind))
                vars(nodes[-1]).update(parts[0])
    return nodes[-1]


def restore(path: Path, context: Context) -> PyTree:
    """The state that `save` has written."""
    with inside(path):
        content = io.BytesIO(read_bytes(path, limited=False))
        try:
            archive = np.lib.npyio.NpzFile(content, allow_pickle=False)
            header = json.loads(archive["header"].item())
            if header["kind"] == _KIND and zipfile.ZipFile(content).testzip() is None:
                check_format(header["format"], _FORMAT)
                stored = (archive[f"arr_{index}"] for index in range(len(context.numbers)))
                if header["outline"] == context.outline and all(
                    map(_is_close, context.numbers, stored)
                ):
                    return _built(header["entries"], archive, context)
                raise InputError(
                    "was saved by a monitor with another plant, modes, method or settings. "
                    "Make this one with the same arguments."
                )
        except InputError:
            raise
        except _DAMAGE + _MISREADING:
            pass
        raise InputError("is not a whole state of a monitor. Check the path, or start afresh.")
