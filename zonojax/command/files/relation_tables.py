"""The [relations] table of a study file, read and written."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from zonojax.errors import InputError, inside
from zonojax.maths.relations.relations import KINDS, LAGS, TESTS, Relations
from zonojax.size_limits import check_limit, whole_number
from zonojax.studies.parsing.section import Section
from zonojax.studies.parsing.toml_text import toml_value

_KEYS = ("inputs", "lengths", "signals", "covariance")
_SIGNAL_KEYS = ("mean", "unit", "by_change", "range", "last_digit", "still", "typical", *TESTS)


def relation_lines(relations: Relations, names: Sequence[str]) -> list[str]:
    """The table's lines. The `names` go into comments, and must be fit for them."""
    bounds = relations.bounds.reshape(len(relations.lengths), len(TESTS), -1)
    typical = relations.typical.reshape(len(TESTS), -1)[len(KINDS) :]
    lines = [
        "# What holds between the signals: the outputs of [log], then its inputs. A residual",
        "# is a signal less its mean (level), or less its prediction from the two rows before",
        "# (step), from the others' present values (static) or from both (joint). Each list",
        "# bounds a residual's mean over these lengths, in the signal's unit.",
        "[relations]",
        f"inputs = {relations.inputs}",
        f"lengths = {toml_value(relations.lengths)}",
    ]
    for index, name in enumerate(names):
        own = {
            "mean": repr(float(relations.mean[index])),
            "unit": f"{relations.unit[index]:.12g}",
            "by_change": toml_value(bool(relations.by_change[index])),
            "range": toml_value(relations.ranges[:, index], ".15g"),
            "last_digit": f"{relations.last_digits[index]:.6g}",
            "still": f"{relations.still[index]:g}",
            "typical": toml_value(typical[:, index]),
        }
        for test, values in zip(TESTS, bounds[:, :, index].T):
            if np.isfinite(values).any():
                own[test] = toml_value(values)
        lines += ["", f"[[relations.signals]]  # {name}", *(f"{k} = {v}" for k, v in own.items())]
    rows = (
        " ".join(f"{v:.9g}" for v in row[: at + 1].tolist())
        for at, row in enumerate(relations.covariance)
    )
    return [
        *lines,
        "",
        "# Of all signals over three rows, the latest first. The predictions follow from it.",
        "[relations.covariance]",
        "lower_triangle = '''",
        *rows,
        "'''",
    ]


def _array(table: Section, key: str, size: int, default: float | None = None) -> np.ndarray:
    """So many numbers, of which a bound may be inf."""
    value = table.get(key) if default is None else table.get(key, [default] * size)
    try:
        found = np.array(value, float).reshape(size)
    except (TypeError, ValueError):
        raise InputError(f"{key} needs {size} numbers.") from None
    is_bound = key in (*TESTS, "still")
    if not ((found > 0) if is_bound else np.isfinite(found)).all():
        raise InputError(
            f"{key} needs {'numbers above 0, or inf' if is_bound else 'finite numbers'}."
        )
    return found


def _signal(values: object, lengths: int) -> dict[str, ArrayLike]:
    table = Section(values, _SIGNAL_KEYS)
    return {
        "mean": table.number("mean", least=-np.inf),
        "unit": table.number("unit", least=1e-300),
        "by_change": table.flag("by_change", False),
        "ranges": _array(table, "range", 2),
        "last_digits": table.number("last_digit", 0),
        "still": _array(table, "still", 1, np.inf)[0],
        "typical": np.pad(_array(table, "typical", len(TESTS) - len(KINDS)), (len(KINDS), 0)),
        "bounds": np.transpose([_array(table, test, lengths, np.inf) for test in TESTS]),
    }


def _covariance(table: Section, size: int) -> np.ndarray:
    lower = np.zeros((size, size))
    text = table.section("covariance", ["lower_triangle"]).get("lower_triangle")
    try:
        lower[np.tril_indices(size)] = np.array(str(text).split(), float).reshape(
            size * (size + 1) // 2
        )
        covariance = lower + np.tril(lower, -1).T
        if np.isfinite(np.linalg.cholesky(covariance)).all():
            return covariance
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise InputError("covariance is damaged, or is for other signals. Run fit again.")


def _names(document: Section) -> tuple[str, ...]:
    """The columns that [log] lists. That table is checked elsewhere."""
    log = document.values.get("log")
    lists = [log.get(key) for key in ("outputs", "inputs")] if isinstance(log, dict) else []
    return tuple(str(name) for names in lists if isinstance(names, list) for name in names)


def read_relations(document: Section) -> Relations | None:
    """The relations, if the study has any."""
    if "relations" not in document:
        return None
    with document.within("relations", _KEYS) as table:
        lengths = [whole_number(n, "a length", 1) for n in np.ravel(table.array("lengths"))]
        if lengths[:1] != [1] or lengths != sorted(set(lengths)):
            raise InputError("lengths must ascend from 1, as in [1, 4, 16].")
        check_limit("steps in a mean", lengths[-1])
        listed, inputs, signals = table.get("signals"), table.whole("inputs", 0, 0), []
        if not isinstance(listed, list) or len(listed) <= inputs:
            raise InputError("give a [[relations.signals]] table for each output and input.")
        for number, values in enumerate(listed, start=1):
            with inside(f"signal {number}"):
                signals.append(_signal(values, len(lengths)))
        parts: dict = {key: np.stack([own[key] for own in signals], axis=-1) for key in signals[0]}
        parts["bounds"] = parts["bounds"].reshape(len(lengths), -1)
        parts["typical"] = parts["typical"].ravel()
        covariance = _covariance(table, LAGS * len(signals))
    alone = "plant" not in document
    parts |= {"covariance": covariance, "lengths": tuple(lengths), "names": _names(document)}
    return Relations(inputs, alone, **parts)
