"""The numeric variables of a MATLAB file, whatever else it holds."""

import io
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from zonojax.errors import InputError
from zonojax.limits import check_limit

TOO_LARGE = "bytes in a study, design or matrix file"


def is_matlab(data: bytes) -> bool:
    """Whether the file starts as MATLAB's or Octave's do."""
    return data.startswith((b"MATLAB 5.0", b"MATLAB 7.3", b"# Created by Octave", b"Octave-1-"))


def variables(data: bytes) -> dict[str, Callable[[], Any]]:
    """A loader for each variable. An object, such as a model from `ss`, is left out."""
    import scipy.io

    try:
        from scipy.io.matlab import varmats_from_mat
    except ImportError:  # Older releases of SciPy do not export it.
        from scipy.io.matlab._mio5 import varmats_from_mat

    if data.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError("is in Octave's own format. Save it with save('-v7', ...).")
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("is a MATLAB 7.3 file. Save it with save(..., '-v7').")

    def loader(file: io.BytesIO, name: str, shape: tuple) -> Callable[[], Any]:
        def load() -> Any:
            check_limit(TOO_LARGE, 8 * math.prod(shape))
            array = scipy.io.loadmat(file, variable_names=[name])[name]
            return array.toarray() if hasattr(array, "toarray") else array

        return load

    whole, found = io.BytesIO(data), dict[str, Callable[[], Any]]()
    apart = data.startswith(b"MATLAB")  # Version 4 has no header, and no objects.
    for _, file in varmats_from_mat(whole) if apart else [("", whole)]:
        try:
            with warnings.catch_warnings(action="ignore"):
                listed = scipy.io.whosmat(file)
        except TypeError:  # An object has no shape.
            continue
        found |= {
            name: loader(file, name, shape)
            for name, shape, kind in listed
            if kind != "opaque" and not name.startswith("__")
        }
    return found


def numeric_arrays(data: bytes) -> dict[str, np.ndarray]:
    """Every real array, and those in the fields of single structures as `name.field`."""
    arrays = {}

    def add(name: str, value: Any) -> None:
        value = np.asarray(value)
        if value.dtype.kind in "fiub":
            arrays[name] = value if value.dtype.kind == "f" else value.astype(float)
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                add(f"{name}.{field}", value.ravel()[0][field])

    for name, load in variables(data).items():
        add(name, load())
    return arrays
