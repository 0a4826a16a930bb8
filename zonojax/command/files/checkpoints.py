"""A tuning that is under way, as a file from which it can go on."""

import itertools
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from zonojax.errors import InputError, inside
from zonojax.studies.parsing.formats import check_format
from zonojax.studies.parsing.writing import refuse_to_overwrite, replacing
from zonojax.version import __version__

CHECKPOINT_FORMAT = 1
_KIND = "zonojax tuning checkpoint"


class Identity(NamedTuple):
    """What a checkpoint belongs to: the settings, and numbers from one batch near the first method.

    Those numbers also change with a user's loss or parts, which a file cannot hold.
    """

    settings: str
    numbers: Float[np.ndarray, " count"]


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _by_name(tree: PyTree) -> dict[str, np.ndarray]:
    return {
        jax.tree_util.keystr(path): np.asarray(jax.random.key_data(own) if _is_key(own) else own)
        for path, own in jax.tree.leaves_with_path(jax.tree.map(_as_array, tree))
    }


def _as_array(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def save_checkpoint(path: Path, identity: Identity, tree: PyTree) -> None:
    """Write the arrays of the pytree, in place of the last ones."""
    header = {"kind": _KIND, "format": CHECKPOINT_FORMAT, "zonojax": __version__}
    stored: dict[str, Any] = header | identity._asdict() | _by_name(tree)
    with replacing(path, "wb") as file:
        np.savez(file, **stored)


def _read(path: Path) -> dict[str, Any]:
    try:
        with np.load(path) as file:
            stored = dict(file)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
        stored = {}
    if str(stored.get("kind")) != _KIND or not {*Identity._fields, "format"} <= stored.keys():
        raise InputError(f"is not a whole {_KIND}. Choose another name.")
    check_format(stored["format"].item(), CHECKPOINT_FORMAT)
    return stored


def load_checkpoint(path: Path, identity: Identity, like: PyTree) -> PyTree | None:
    """The stored pytree, or None if there is no file yet. An empty array may have grown."""
    if not path.exists():
        refuse_to_overwrite(path)
        return None
    with inside(path):
        stored, wanted = _read(path), _by_name(like)
        names = {name for name in stored if name.startswith(".")}
        fits = names == wanted.keys() and all(
            stored[name].shape == own.shape or not own.size for name, own in wanted.items()
        )
        numbers = stored["numbers"]
        fits &= str(stored["settings"]) == identity.settings
        fits &= numbers.shape == identity.numbers.shape
        if not (fits and np.allclose(numbers, identity.numbers, 1e-3, 0, equal_nan=True)):
            raise InputError(
                "belongs to a tuning with another study, method, loss or settings. Of these only "
                "iterations and the learning rate may change. Choose another name, or delete it."
            )
    leaves = map(_as_array, jax.tree.leaves(like))
    structure: Any = jax.tree.structure(like)
    return structure.unflatten(
        jax.random.wrap_key_data(stored[name]) if _is_key(leaf) else stored[name]
        for name, leaf in zip(wanted, leaves)
    )


def checkpoint_beside(out: Path, identity: Identity, like: PyTree) -> tuple[Path, PyTree | None]:
    """The first file beside a design that is free or holds this tuning, and what it holds."""
    for number in itertools.count(1):
        ending = "" if number == 1 else f"-{number}"
        path = out.with_name(f"{out.stem}-checkpoint{ending}.npz")
        try:
            return path, load_checkpoint(path, identity, like)
        except InputError:
            if not path.exists():
                raise
    raise AssertionError
