"""Which variable of a MATLAB or NumPy file a study's key means."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from functools import cached_property, partial

import numpy as np

from zonojax.errors import InputError, unknown
from zonojax.size_limits import check_limit
from zonojax.studies.parsing.matlab import TOO_LARGE, Contents, Loader, contents

SAVE_THE_MATRICES = "Save the matrices themselves, as in [A, B, C] = ssdata(sys)."
_TIMES = ("Ts", "dt", "Tsample", "sample_time")
# What tools call the values of these keys.
_USUAL_NAMES = {"sample_time": _TIMES, "descriptor": ("E", "M")}
_MATRICES = ("A", "B", "C", "D")


def npy_array(data: bytes) -> np.ndarray:
    """The array in a .npy file."""
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)


def _npz_contents(data: bytes) -> Contents:
    archive = zipfile.ZipFile(io.BytesIO(data))

    def load(member: str) -> np.ndarray:
        check_limit(TOO_LARGE, archive.getinfo(member).file_size)
        return npy_array(archive.read(member))

    names = archive.namelist()
    return Contents({name.removesuffix(".npy"): partial(load, name) for name in names}, [], [])


def _matching(wanted: str, paths: Iterable[str]) -> list[str]:
    """The paths that are `wanted`, or else end in it; in its letter case, or else in any."""
    paths = list(paths)
    for pattern in re.escape(wanted), rf".+\.{re.escape(wanted)}":
        for flags in re.NOFLAG, re.IGNORECASE:
            if found := [path for path in paths if re.fullmatch(pattern, path, flags)]:
                return found
    return []


class Variables:
    """The variables of one file. A structure's fields have paths such as `model.A`."""

    def __init__(self, data: bytes, file: str) -> None:
        self.file = file
        self._contents = _npz_contents(data) if file.lower().endswith(".npz") else contents(data)
        self._plain = {
            name: load
            for name, load in self._contents.loaders.items()
            if name not in self._contents.containers
        }

    @cached_property
    def _all(self) -> dict[str, Loader]:
        """Structures are opened only on demand, as they may be large."""
        return self._plain | self._contents.fields()

    def _loaders(self, deep: bool) -> dict[str, Loader]:
        return self._all if deep else self._plain

    def load(self, path: str) -> np.ndarray:
        """The array at this path."""
        return np.asarray(self._loaders(path not in self._plain)[path]())

    def beside(self, path: str, names: Iterable[str]) -> list[str]:
        """The paths of those of the `names` that the same structure, or the file itself, has."""
        parent = "".join(path.rpartition(".")[:2])
        return [parent + name for name in names if parent + name in self._loaders(bool(parent))]

    def _missing(self, wanted: str) -> InputError:
        paths = list(self._loaders(deep=True))
        if objects := self._contents.objects:
            return InputError(
                f"has no variable {wanted!r}, and the object {', '.join(objects)} cannot be read. "
                + SAVE_THE_MATRICES
                + (f" What can be read is: {', '.join(paths[:30])}." if paths else "")
            )
        if not paths:
            return InputError(f"must hold real numbers. {SAVE_THE_MATRICES}")
        return InputError(
            f"{unknown('variable', wanted, paths[:30])} Name one as in {self.file}:{paths[0]}."
        )

    def _lone(self, key: str) -> str | None:
        """The file's only variable, unless it is plainly meant for something else."""
        if len(self._plain) != 1 or self._contents.containers:
            return None
        (name,) = self._plain
        if name.startswith(key):
            return name
        if name.lower() in map(str.lower, _TIMES):
            return None
        if self._contents.objects and key.upper() in _MATRICES:
            return None
        is_another = name in _MATRICES and key.upper() in _MATRICES
        if self._contents.objects or is_another:
            warnings.warn(
                f"{self.file} has no {key}, so its {name} is read as {key}. If that is meant, "
                f"write {self.file}:{name}.",
                stacklevel=2,
            )
        return name

    def path_for(self, key: str, variable: str | None) -> str:
        """The path that `variable` names. If that is none or a structure, the `key` chooses."""
        names = (key, *_USUAL_NAMES.get(key, ()))
        wanted = (
            list(names) if variable is None else [variable, *(f"{variable}.{n}" for n in names)]
        )
        for deep in False, True:
            for name in wanted:
                found = _matching(name, self._loaders(deep))
                if key == "descriptor" and name != variable and found:
                    found = self.beside(found[0], _USUAL_NAMES[key]) or found
                if len(found) > 1:
                    raise InputError(
                        f"has {len(found)} variables that may be {name}: {', '.join(found[:30])}. "
                        f"Name one as in {self.file}:{found[0]}."
                    )
                if found:
                    return found[0]
        if variable is None and (lone := self._lone(key)):
            return lone
        raise self._missing(variable or key)
