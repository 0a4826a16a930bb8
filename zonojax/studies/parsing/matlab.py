"""The numeric variables of a MATLAB file, whatever else it holds."""

import contextlib
import functools
import io
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from zonojax.errors import InputError
from zonojax.size_limits import check_limit

TOO_LARGE = "bytes in a study, design or matrix file"
Loader = Callable[[], np.ndarray]


def _dense(value: Any) -> np.ndarray:
    if not hasattr(value, "toarray"):
        return value
    check_limit(TOO_LARGE, 8 * math.prod(value.shape))
    return value.toarray()


def _load(file: io.BytesIO, name: str, shape: tuple) -> np.ndarray:
    import scipy.io

    check_limit(TOO_LARGE, 8 * math.prod(shape))
    # New releases of SciPy announce another type for sparse matrices. Either will do.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return _dense(scipy.io.loadmat(file, variable_names=[name])[name])


def _is_opaque(value: object) -> bool:
    return type(value).__name__ == "MatlabOpaque"


def _leaves(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """What is not a structure or a cell array within the value, by its path in MATLAB."""
    if _is_opaque(value):
        yield path, value
    elif value.dtype.names:
        for number, entry in enumerate(value.ravel(order="F"), start=1):
            own = path if value.size == 1 else f"{path}({number})"
            for field in value.dtype.names:
                yield from _leaves(f"{own}.{field}", entry[field])
    elif value.dtype == object:
        for number, entry in enumerate(value.ravel(order="F"), start=1):
            yield from () if entry is None else _leaves(f"{path}{{{number}}}", entry)
    else:
        yield path, value


class Contents(NamedTuple):
    """A loader for each variable, and the names of those that hold others or cannot be read."""

    loaders: dict[str, Loader]
    containers: list[str]
    objects: list[str]

    def fields(self) -> dict[str, Loader]:
        """What the containers hold, by paths such as `model.A`. Objects join `objects`."""
        found: dict[str, Loader] = {}
        for name in self.containers:
            for path, value in _leaves(name, self.loaders[name]()):
                if _is_opaque(value):
                    self.objects.append(path)
                else:
                    found[path] = functools.partial(_dense, value)
        return found


def is_matlab(data: bytes) -> bool:
    """Whether the file starts as MATLAB's or Octave's do."""
    return data.startswith((b"MATLAB 5.0", b"MATLAB 7.3", b"# Created by Octave", b"Octave-1-"))


def _object_name(file: io.BytesIO) -> str:
    """Some releases of SciPy give an object's name only as the first field of its value."""
    import scipy.io

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
        (name, value), *_ = (one for one in scipy.io.loadmat(file).items() if _is_opaque(one[1]))
        return value[0][0].decode() if name == "None" else name
    return "in it"


def contents(data: bytes) -> Contents:
    """The file's variables. An object, such as a model from `ss`, is known only by its name."""
    import scipy.io

    try:
        from scipy.io.matlab import varmats_from_mat
    except ImportError:  # Older releases of SciPy do not export it.
        from scipy.io.matlab._mio5 import varmats_from_mat

    if data.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError("is in Octave's own format. Save it with save('-v7', ...).")
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("is a MATLAB 7.3 file. Save it with save(..., '-v7').")

    whole = io.BytesIO(data)
    found = Contents({}, [], [])
    apart = data.startswith(b"MATLAB")  # Version 4 has no header, and no objects.
    for _, file in varmats_from_mat(whole) if apart else [("", whole)]:
        try:
            with warnings.catch_warnings(action="ignore"):
                listed = scipy.io.whosmat(file)
        except TypeError:  # An object has no shape.
            found.objects.append(_object_name(file))
            continue
        for name, shape, kind in listed:
            if kind == "opaque":
                found.objects.append(name)
            elif not name.startswith("__"):
                found.loaders[name] = functools.partial(_load, file, name, shape)
                if kind in ("struct", "object", "cell"):
                    found.containers.append(name)
    return found


def numeric_arrays(data: bytes) -> dict[str, np.ndarray]:
    """Every real array, and those in the fields of single structures as `name.field`."""
    return {
        path: value if value.dtype.kind == "f" else value.astype(float)
        for name, load in contents(data).loaders.items()
        for path, value in _leaves(name, load())
        if isinstance(value, np.ndarray)
        and value.dtype.kind in "fiub"
        and not set("({") & set(path)
    }
