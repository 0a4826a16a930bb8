"""Matrices from MATLAB, NumPy and CSV files. None of the readers can run code."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from zonojax.errors import InputError, inside, unknown
from zonojax.limits import check_limit
from zonojax.parsing.cells import detect_decimal, guess_separator, is_comment, parse_numbers
from zonojax.parsing.encodings import decode, read_bytes
from zonojax.parsing.matlab import TOO_LARGE, variables

_REFERENCE = re.compile(r"(.+\.(?:mat|npz|npy|csv|tsv|txt))(?::(\w+))?", re.IGNORECASE)
_NO_NUMBERS = "must hold real numbers. Save the matrices themselves, as in [A, B, C] = ssdata(sys)."


def names_a_file(text: str) -> bool:
    """Whether the text has the form `model.mat`, or `model.mat:A`."""
    return _REFERENCE.fullmatch(text) is not None


def read_matrix(reference: str, folder: Path, default_name: str) -> Any:
    """The array that `file` or `file:variable` names, as nested lists."""
    name, variable = _REFERENCE.fullmatch(reference).groups()  # type: ignore[union-attr]
    with inside(name):
        data = read_bytes(folder / name)
        reader = {".mat": _from_mat, ".npz": _from_npz, ".npy": _from_npy}.get(
            Path(name).suffix.lower()
        )
        if reader is None:
            return _from_text(decode(data))
        try:
            array = np.asarray(reader(io.BytesIO(data), variable, default_name))
        except InputError:
            raise
        except Exception as error:  # These readers have many errors for a damaged file.
            raise InputError(
                f"does not hold plain numeric arrays ({error}). Save it again."
            ) from None
        if array.dtype.kind not in "fiub":
            raise InputError(_NO_NUMBERS)
        return array.astype(float).tolist()


def _pick(names: list[str], variable: str | None, default: str) -> str:
    if variable is None and len(names) == 1:
        return names[0]
    wanted = variable or default
    in_any_case = [name for name in names if name.lower() == wanted.lower()]
    matches = [wanted] if wanted in names else in_any_case
    if len(matches) != 1:
        raise InputError(f"{unknown('variable', wanted, names)} Name one as in file.mat:Ad.")
    return matches[0]


def _from_mat(file: io.BytesIO, variable: str | None, default: str) -> Any:
    loaders = variables(file.getvalue())
    if not loaders:
        raise InputError(_NO_NUMBERS)
    name = _pick(list(loaders), variable, default)
    array = loaders[name]()
    if np.ndim(array) == 3 and len(set(array.shape)) == 1:
        warnings.warn(
            f"{name} is read as one matrix for each value of its first index. If they are "
            f"{name}(:, :, i), save permute({name}, [3 1 2]).",
            stacklevel=2,
        )
    return array


def _from_npz(file: io.BytesIO, variable: str | None, default: str) -> Any:
    with zipfile.ZipFile(file) as archive:
        name = _pick(
            [member.removesuffix(".npy") for member in archive.namelist()], variable, default
        )
        check_limit(TOO_LARGE, archive.getinfo(f"{name}.npy").file_size)
        return _from_npy(io.BytesIO(archive.read(f"{name}.npy")), None, default)


def _from_npy(file: io.BytesIO, variable: str | None, default: str) -> Any:
    return np.lib.format.read_array(file, allow_pickle=False)


def _starts_the_numbers(line: str) -> bool:
    """Whether the line is past the titles and column names: it has a cell that is a number."""
    number = r"""["']?\s*[-+−]?([.,]?\d[\d.,eE+-]*|nan|inf)["']?\s*"""
    return bool(re.search(rf"^{number}([,;\s]|$)|[,;\t]{number}([,;\t]|$)", line, re.IGNORECASE))


def _from_text(text: str) -> list[list[float]]:
    import pandas

    numbered = [(number, line.strip()) for number, line in enumerate(text.split("\n"), start=1)]
    numbered = [
        (number, line) for number, line in numbered if line.strip(",; \t") and not is_comment(line)
    ]
    while numbered and not _starts_the_numbers(numbered[0][1]):
        numbered.pop(0)
    if not numbered:
        raise InputError("holds no numbers. Give one row of the matrix on each line.")
    body = "\n".join(line for _, line in numbered)
    separator = guess_separator(body)
    try:
        table = pandas.read_csv(
            io.StringIO(body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=str,
            keep_default_na=False,
            skipinitialspace=True,
        )
    except pandas.errors.ParserError:
        raise InputError("has rows of different lengths. Give each row as many numbers.") from None
    columns = [table[name].fillna("").str.strip() for name in table]
    columns = [column for column in columns if (column != "").any()]
    decimal = detect_decimal(columns, "Write the numbers with decimal points.")
    matrix = np.column_stack([parse_numbers(column, decimal) for column in columns])
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"line {numbered[row][0]}, column {column + 1} is {columns[column].iloc[row]!r}. "
            "Give a number."
        )
    return matrix.tolist()
