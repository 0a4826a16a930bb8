"""The vertices of a zonotope, found on the host in float64."""

import itertools
import math

import numpy as np
from jaxtyping import Float, Int8

from zonojax.size_limits import check_limit

_MEND = "Reduce the zonotope first."


def _merge_parallel(
    directions: Float[np.ndarray, "n m"], tolerance: float
) -> tuple[Float[np.ndarray, "n lines"], Int8[np.ndarray, "lines m"]]:
    """The distinct lines among unit vectors, and the sign of each vector on its line."""
    left = np.ones(directions.shape[1], bool)
    lines, signs = [], []
    while left.any():
        line = directions[:, left.argmax()]
        side = np.sign(line @ directions)
        same = left & (np.abs(directions - np.outer(line, side)).max(axis=0) <= tolerance)
        lines.append(line)
        signs.append(side * same)
        left &= ~same
    return np.array(lines).T, np.array(signs, np.int8)


def _polygon_signs(lines: Float[np.ndarray, "2 m"]) -> Int8[np.ndarray, "count m"]:
    """Walk anticlockwise round a polygon: each edge flips the next generator by angle."""
    upward = np.where(np.arctan2(lines[1], lines[0]) > 0, 1, -1)
    place = np.argsort(np.argsort(np.arctan2(np.abs(lines[1]), lines[0] * upward)))
    half = np.where(place < np.arange(len(place))[:, None], upward, -upward).astype(np.int8)
    return np.vstack([half, -half])


def _hull_signs(lines: Float[np.ndarray, "n m"], tolerance: float) -> Int8[np.ndarray, "count m"]:
    """Collect the vertices facet by facet; a facet is a zonotope one dimension down."""
    rank, count = lines.shape
    subsets = np.array(list(itertools.combinations(range(count), rank - 1)))
    _, singular, axes = np.linalg.svd(lines.T[subsets])
    spanning = singular[:, -1] > tolerance
    heights = axes[spanning, -1] @ lines
    # A normal is less certain where the generators that fix it are nearly dependent.
    noise = np.maximum(tolerance, 16 * np.finfo(float).eps / singular[spanning, -1:])
    sides = np.where(np.abs(heights) > noise, np.sign(heights), 0).astype(np.int8)
    _, first = np.unique(sides == 0, axis=0, return_index=True)
    corners = _box_signs(rank - 1)
    found = []
    for side, plane in zip(sides[first], axes[spanning][first, :-1]):
        within = side == 0
        plain = within.sum() == rank - 1
        inner = corners if plain else _vertex_signs(plane @ lines[:, within], tolerance)
        signs = np.tile(side, (len(inner), 1))
        signs[:, within] = inner
        found += [signs, -signs]
    packed = np.packbits(np.vstack(found) > 0, axis=1)
    _, first = np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True)
    return np.vstack(found)[first]


def _box_signs(count: int) -> Int8[np.ndarray, "corners count"]:
    return np.array(list(itertools.product([1, -1], repeat=count)), np.int8)


def _vertex_signs(
    directions: Float[np.ndarray, "n m"], tolerance: float
) -> Int8[np.ndarray, "count m"]:
    """The coefficients, all ±1, of each vertex of the zonotope with these unit generators."""
    lines, members = _merge_parallel(directions, tolerance)
    axes, singular, _ = np.linalg.svd(lines, full_matrices=False)
    rank, count = int((singular > tolerance * singular[0]).sum()), lines.shape[1]
    check_limit("vertices", 2 * sum(math.comb(count - 1, i) for i in range(rank)), _MEND)
    if rank < len(lines):
        lines = axes[:, :rank].T @ lines
    if rank == 1:
        signs = np.outer([1, -1], np.sign(lines[0])).astype(np.int8)
    elif rank == 2:
        signs = _polygon_signs(lines)
    else:
        signs = _box_signs(count) if rank == count else _hull_signs(lines, tolerance)
    owner = np.abs(members).argmax(axis=0)
    return signs[:, owner] * members.sum(axis=0, dtype=np.int8)


def vertex_offsets(
    generators: Float[np.ndarray, "n m"], eps: float
) -> Float[np.ndarray, "count n"]:
    """Each vertex of <0, generators> once. `eps` is the relative accuracy of the entries."""
    generators = generators[:, generators.any(axis=0)]
    if generators.size == 0:
        return np.zeros((1, len(generators)))
    # Scaling rows and columns keeps the faces, and makes one tolerance fit every set.
    balanced = generators[generators.any(axis=1)]
    balanced = balanced / np.abs(balanced).max(axis=1, keepdims=True)
    balanced = balanced / np.abs(balanced).max(axis=0)
    return _vertex_signs(balanced / np.linalg.norm(balanced, axis=0), 64 * eps) @ generators.T
