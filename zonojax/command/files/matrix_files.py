"""Reads the matrix files that a study names, and checks them against each other."""

import contextlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from zonojax.errors import InputError, inside
from zonojax.studies.parsing.matrices import Found, find_matrix, names_a_file, refusing_damage
from zonojax.studies.parsing.section import normal_form
from zonojax.studies.parsing.text_matrices import Fits

_TABLES = ("plant", "modes", "inputs", "controller", "simulation", "method", "analysis")
_OF_THE_PLANT = ("plant", "modes", "simulation")
_INTERVAL_KEYS = ("center", "radius", "lower", "upper")
# The keys that lead to a value, in their normal form.
Keys = tuple[str, ...]


def _matrix_key(keys: Keys) -> str:
    """An interval's parts have the shape of the matrix itself."""
    return keys[-2] if keys[-1] in _INTERVAL_KEYS else keys[-1]


def _source(found: Found) -> tuple[Path, str] | None:
    return None if found.variables is None else (Path(found.variables.file), found.path)


class _Reader:
    """The files of one study, and what has been read from them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.found: list[tuple[Keys, Found]] = []
        self.states: int | None = None

    def _fits(self, keys: Keys) -> Fits:
        key = _matrix_key(keys)
        states = self.states if keys[0] in _OF_THE_PLANT else None

        def fits(rows: int, columns: int) -> bool:
            if key in ("a", "descriptor"):
                return rows == columns
            if states is None:
                return True
            if key in ("b", "e"):
                return rows == states
            if key == "c":
                return columns == states
            is_state = key in ("initial_state", "initial_set")
            return not is_state or (rows, columns) in ((1, states), (states, 1), (1, 1))

        return fits

    def _table(self, table: Mapping[str, object], keys: Keys) -> dict[str, object]:
        """A goes first, as its size tells a header of numbers from a row in the other files."""
        values = {}
        for name in sorted(table, key=lambda name: normal_form(name) != "a"):
            own = (*keys, normal_form(name))
            values[name] = self.read(table[name], name, own)
            if own[:2] == ("plant", "a") and isinstance(rows := values[name], list):
                self.states = len(rows)
        return {name: values[name] for name in table}

    def read(self, value: object, key: str, keys: Keys) -> object:
        """The value with each matrix file's name replaced by its numbers."""
        if keys[-1] == "equations":
            return value
        if isinstance(value, dict):
            return self._table(value, keys)
        if isinstance(value, list):
            return [self.read(entry, key, keys) for entry in value]
        if not isinstance(value, str) or keys[-1] == "name" or not names_a_file(value):
            return value
        with inside(key):
            found = find_matrix(value, self.folder, key, self._fits(keys))
        self.found.append((keys, found))
        is_one_time = keys[-1] == "sample_time" and found.array.size == 1
        return found.array.item() if is_one_time else found.array.tolist()

    def check_lone_variables(self) -> None:
        """A file's only variable is read whatever its name, but it is not the whole model."""
        uses: dict[tuple, list[str]] = {}
        for keys, found in self.found:
            source = _source(found)
            is_matrix = len(keys) == 2 and keys[1] in ("a", "b", "c", "d")
            if source is not None and is_matrix and not found.is_named:
                uses.setdefault((keys[0], *source), []).append(keys[1].upper())
        for (table, file, path), names in uses.items():
            if len(set(names)) > 1:
                message = (
                    f"{table}: {file} has only {path}, which is read as {' and as '.join(names)}. "
                    f"Save each matrix, or if that is meant, write {file}:{path}."
                )
                if "A" in names and table == "plant":
                    raise InputError(message)
                warnings.warn(message, stacklevel=2)

    def _is_used(self, file: str, path: str) -> bool:
        return any(_source(found) == (Path(file), path) for _, found in self.found)

    def warn_of_descriptors(self, plant: Mapping[str, object]) -> None:
        """A square E beside A may belong to E dx/dt = A x + B u, and must not pass unseen."""
        for keys, found in self.found:
            if _matrix_key(keys) != "a" or found.variables is None:
                continue
            if keys[0] == "plant" and "descriptor" in plant:
                continue
            file = found.variables.file
            for path, matrix in _descriptors_beside(found).items():
                if self._is_used(file, path) or matrix.tolist() == plant.get("e"):
                    continue
                mend = "solve that for dx/dt before saving it."
                if keys[0] == "plant":
                    mend = f'add descriptor = "{file}:{path}". If not, add descriptor = 1.'
                warnings.warn(
                    f"{keys[0]}: {file} has a square {path} beside {found.path}, which is not "
                    f"applied. If the model is {path} dx/dt = A x + B u, {mend}",
                    stacklevel=2,
                )

    def warn_of_unread_parts(self, plant: Mapping[str, object]) -> None:
        """A feedthrough or a sample time beside the plant's A belongs to its model too."""
        mends = {}
        if "d" not in plant:
            mends["D"] = 'If it is the feedthrough, add D = "{file}". If not, add D = 0.'
        if plant.get("continuous") is True:
            mends["Ts"] = (
                "If the model is sampled already, remove continuous. If not, write "
                'sample_time = "{file}".'
            )
        for keys, found in self.found:
            if keys != ("plant", "a") or found.variables is None:
                continue
            file = found.variables.file
            for path, matrix in _beside(found, list(mends)).items():
                if matrix.any() and not self._is_used(file, path):
                    mend = mends[path.rpartition(".")[2]].format(file=f"{file}:{path}")
                    warnings.warn(
                        f"plant: {file} has {path} beside {found.path}, which is not used. {mend}",
                        stacklevel=2,
                    )


def _beside(found: Found, names: list[str]) -> dict[str, np.ndarray]:
    """The matrices of these names that are stored beside the one that was found, by path."""
    assert found.variables is not None
    matrices = {}
    for path in found.variables.beside(found.path, names):
        # The study does not need a variable that is too large, or damaged.
        with contextlib.suppress(InputError), refusing_damage():
            matrix = np.atleast_2d(found.variables.load(path))
            if matrix.dtype.kind in "fiub":
                matrices[path] = matrix
    return matrices


def _descriptors_beside(found: Found) -> dict[str, np.ndarray]:
    """The matrices of A's size that are named like an E or a mass matrix, but for identities."""
    name = found.path.rpartition(".")[2]
    names = ["E", "e", "M"]
    if name.upper().count("A") == 1:  # Ar goes with Er.
        names.append(name.replace("A", "E").replace("a", "e"))
    shape = np.atleast_2d(found.array).shape
    return {
        path: matrix
        for path, matrix in _beside(found, names).items()
        if matrix.shape == shape and not np.array_equal(matrix, np.eye(shape[0]))
    }


def with_files_read(tables: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A study's tables, with the numbers of each matrix file in `folder` in place of its name."""
    reader = _Reader(folder)
    read = dict(tables)
    for key in _TABLES:
        if key in tables:
            with inside(key):
                read[key] = reader.read(tables[key], key, (key,))
    reader.check_lone_variables()
    if isinstance(read.get("plant"), Mapping):
        plant = {normal_form(key): value for key, value in read["plant"].items()}
        reader.warn_of_descriptors(plant)
        reader.warn_of_unread_parts(plant)
    return read
