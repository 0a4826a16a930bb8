"""Matrices from MATLAB, NumPy and CSV files. None of the readers can run code."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zonojax.errors import InputError, inside
from zonojax.studies.parsing.encodings import decode, read_bytes
from zonojax.studies.parsing.text_matrices import Fits, text_matrix
from zonojax.studies.parsing.variables import SAVE_THE_MATRICES, Variables, npy_array

_REFERENCE = re.compile(r"(.+\.(?:mat|npz|npy|csv|tsv|txt))(?::(\w[\w.(){}]*))?", re.IGNORECASE)


class Found(NamedTuple):
    """An array, and for a file of several variables, which one it is."""

    array: np.ndarray
    variables: Variables | None = None
    path: str = ""
    # Whether the study has named the variable, rather than the file alone.
    is_named: bool = False


def names_a_file(text: str) -> bool:
    """Whether the text has the form `model.mat`, `model.mat:A` or `model.mat:plant.A`."""
    return _REFERENCE.fullmatch(text) is not None


@contextlib.contextmanager
def refusing_damage() -> Iterator[None]:
    """The readers of binary files have many errors for a damaged one."""
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:
        raise InputError(f"does not hold plain numeric arrays ({error}). Save it again.") from None


def _variable(data: bytes, file: str, variable: str | None, key: str) -> Found:
    variables = Variables(data, file)
    path = variables.path_for(key, variable)
    array = variables.load(path)
    if file.lower().endswith(".mat") and array.ndim == 3 and len(set(array.shape)) == 1:
        warnings.warn(
            f"{path} is read as one matrix for each value of its first index. If they are "
            f"{path}(:, :, i), save permute({path}, [3 1 2]).",
            stacklevel=2,
        )
    return Found(array, variables, path, variable is not None)


def find_matrix(reference: str, folder: Path, key: str, fits: Fits) -> Found:
    """The array that `file` or `file:variable` names as the value of this key."""
    file, variable = _REFERENCE.fullmatch(reference).groups()  # type: ignore[union-attr]
    suffix = Path(file).suffix.lower()
    with inside(file):
        data = read_bytes(folder / file)
        if suffix not in (".mat", ".npz", ".npy"):
            return Found(text_matrix(decode(data), fits, file))
        with refusing_damage():
            is_one_array = suffix == ".npy"
            found = Found(npy_array(data)) if is_one_array else _variable(data, file, variable, key)
        if found.array.dtype.kind not in "fiub":
            raise InputError(f"must hold real numbers. {SAVE_THE_MATRICES}")
        return found._replace(array=found.array.astype(float))
