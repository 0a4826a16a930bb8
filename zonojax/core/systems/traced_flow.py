"""The bounds of `flow.py` for traced numbers: the same pieces and formulas, in fixed shapes.

The depth depends on A's values. So there is room for the pieces of the greatest depth, and those
that A does not need have no length. What the host would refuse becomes NaN, which excludes no mode.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from zonojax.core.systems.flow import NODES, PIECES, TERMS, WEIGHTS, Flow, Matrix, halvings, safety
from zonojax.maths.numerics.linear_algebra import eigh, perron_root
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import on_host, select
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide, root

# Enough for a time constant of an eight millionth of the span.
DEEPEST = 20
Depth = int | Int[Array, ""]


def depth_for(span: float, *matrices: Matrix) -> Depth:
    """As `halvings`, for matrices that may be traced."""
    if on_host(matrices):
        return halvings(span, *matrices)
    speed = jnp.stack([perron_root(jnp.abs(A)) for A in matrices]).max()
    # The root is a little too high, which must not tip a power of two.
    count = jnp.ceil(jnp.log2(jnp.maximum(1, 4 * speed * span / PIECES)) - 1e-4)
    return jnp.where(count <= DEEPEST, count, DEEPEST + 1).astype(jnp.int32)


def flow_of(A: Matrix, span: float, *others: PyTree, depth: Depth | None = None) -> Flow:
    """The flow of A, for use with these other arrays. It is the host's if they all are."""
    if on_host(A, others, depth):
        return Flow(A, span, depth)  # type: ignore[arg-type]
    return TracedFlow(A, span, depth)


class _Pieces(NamedTuple):
    A: Float[Array, "n n"]
    # By level, from the shortest length on: exp(As) - I, and the integral of exp(As).
    changes: Float[Array, "levels n n"]
    helds: Float[Array, "levels n n"]
    levels: Int[Array, " pieces"]
    lengths: Float[Array, " pieces"]
    # The flow at each piece's start.
    starts: Float[Array, "pieces n n"]


def _integral(A: Array, length: Array, columns: Array) -> Array:
    def term(total: Array, order: Array) -> tuple[Array, None]:
        return columns + (length / order) * (A @ total), None

    return length * lax.scan(term, columns, jnp.arange(TERMS, 1, -1, dtype=A.dtype))[0]


def _errors(A: Array, shortest: Array, steps: tuple, is_doubled: Array) -> tuple[Array, Array]:
    """Bounds on the rounding errors of the change and the integral after these `steps`."""
    share = (len(A) + 2) * epsilon(A) / 2
    identity = jnp.eye(len(A), dtype=A.dtype)

    def double(errors: tuple, entry: tuple) -> tuple[tuple, None]:
        (change, held), is_needed = entry
        flow = jnp.abs(identity + change)
        new = [
            share * (2 * jnp.abs(own) + jnp.abs(change) @ jnp.abs(own)) for own in (change, held)
        ]
        of_change = flow @ errors[0] + errors[0] @ flow + new[0]
        of_held = errors[1] + flow @ errors[1] + errors[0] @ jnp.abs(held) + new[1]
        return select(is_needed, (of_change, of_held), errors), None

    first = 2 * share * _integral(jnp.abs(A), shortest, identity)
    return lax.scan(double, (1.5 * jnp.abs(A) @ first, first), (steps, is_doubled))[0]


@functools.partial(jax.jit, static_argnums=3)
@full_precision
def _cut(A: Array, span: float, depth: Depth, room: int) -> tuple[_Pieces, Array, Array, tuple]:
    """The pieces, the flow at their ends, its integral over the span, and their `_errors`."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    whole = depth + PIECES.bit_length() - 1
    shortest = jnp.where(depth <= room, jnp.ldexp(jnp.asarray(span, A.dtype), -whole), jnp.nan)

    def double(step: tuple, level: Array) -> tuple[tuple, tuple]:
        # Past the span it stands still, where an unstable flow would overflow.
        change = jnp.where(level < whole, step[0], 0)
        growth = jnp.where(level < whole, 2, 1)
        return tuple(growth * own + change @ own for own in step), step

    first = _integral(A, shortest, identity)
    count = room + PIECES.bit_length() - 1
    (change, held), (changes, helds) = lax.scan(double, (A @ first, first), jnp.arange(count))

    rising = np.repeat(np.r_[0, :room], 4)
    is_needed = jnp.concatenate([jnp.ones(4, bool), rising[4:] < depth])
    levels = jnp.concatenate([rising, jnp.full(PIECES - 8, depth), rising[::-1]])
    is_used = jnp.concatenate([is_needed, jnp.ones(PIECES - 8, bool), is_needed[::-1]])
    lengths = jnp.where(is_used, jnp.ldexp(shortest, levels), 0)
    moves = jnp.where(is_used[:, None, None], changes[levels], 0)
    starts = lax.scan(lambda at, move: (at + move @ at, at), identity, moves)[1]
    pieces = _Pieces(A, changes[: room + 1], helds[: room + 1], levels, lengths, starts)
    errors = _errors(*lax.stop_gradient((A, shortest, (changes, helds))), jnp.arange(count) < whole)
    return pieces, jnp.concatenate([starts, (identity + change)[None]]), held, errors


def _square_factors(wide: Float[Array, "columns n rank"]) -> Float[Array, "columns n n"]:
    """V with V Vᵀ = W Wᵀ. A constant basis keeps that product's slope, also where W lacks rank."""
    basis = jnp.linalg.qr(lax.stop_gradient(wide).swapaxes(1, 2))[0]
    return wide @ basis


def _integrals(pieces: _Pieces, columns: Array) -> Float[Array, "pieces n columns"]:
    each = pieces.starts @ (pieces.helds @ columns)[pieces.levels]
    return jnp.where(pieces.lengths[:, None, None] == 0, 0, each)


def _variations(pieces: _Pieces, columns: Array) -> Float[Array, "pieces columns n n"]:
    """Factors of length · ∫(h - mean)(h - mean)ᵀ on each piece, for h = exp(As) column."""
    A = pieces.A
    length = pieces.lengths[0]
    times = length * (1 + NODES.astype(A.dtype)) / 2
    weights = WEIGHTS.astype(A.dtype)
    changes = jax.vmap(_integral, (None, 0, None))(A, times, A @ columns).T
    first = (changes - changes @ weights[:, None] / 2) * length * np.sqrt(weights / 2)
    first = jnp.pad(first, ((0, 0), (0, 0), (0, max(len(A) - len(NODES), 0))))

    def double(factors: Array, step: tuple) -> tuple[Array, Array]:
        change, held = step
        between = (change @ (held @ columns)).T[:, :, None]
        halves = 2**0.5 * jnp.concatenate([factors, factors + change @ factors], axis=2)
        return _square_factors(jnp.concatenate([halves, between], axis=2)), factors

    # Levels that no piece has are left out, so that they cannot overflow.
    is_used = jnp.arange(len(pieces.changes)) < pieces.levels[len(pieces.levels) // 2]
    steps = jnp.where(is_used[:, None, None], pieces.changes, 0), pieces.helds
    by_level = lax.scan(double, _square_factors(first), steps)[1]
    starts = jnp.where(pieces.lengths[:, None, None] == 0, 0, pieces.starts)
    return starts[:, None] @ by_level[pieces.levels]


def _with_means(
    pieces: _Pieces, columns: Array, variations: Array, constant: Any
) -> Float[Array, "pieces columns n n+1"]:
    """As `Flow._pieces`."""
    shares = (pieces.lengths / pieces.lengths.sum())[:, None, None]
    amounts = constant * shares if jnp.ndim(constant) < 3 else constant
    means = _integrals(pieces, columns) - amounts
    return jnp.concatenate([means.swapaxes(1, 2)[..., None], variations], axis=3)


def _sizes(factors: Array, rows: Array | None = None) -> Float[Array, "pieces rows columns"]:
    seen = factors if rows is None else rows @ factors
    # Squares could underflow.
    scale = lax.stop_gradient(jnp.abs(seen).max(axis=3, keepdims=True))
    scale = jnp.where(scale < jnp.finfo(seen.dtype).tiny ** 0.9, 1, scale)
    norms = scale[..., 0] * root(((seen / scale) ** 2).sum(axis=3))
    return safety(norms) * norms.swapaxes(1, 2)


def _support(factors: Array, rows: Array | None = None) -> Float[Array, " rows"]:
    return _sizes(factors, rows).sum(axis=(0, 2))


@jax.jit
@full_precision
def _profile(pieces: _Pieces, columns: Array, rows: Array | None, constant: Any) -> Array:
    return _sizes(_with_means(pieces, columns, _variations(pieces, columns), constant), rows)


def _principal_axes(spread: Float[Array, "n n"], moved: Array) -> Float[Array, "n n"]:
    """The eigenvectors of the block of the moved states, in those states' columns."""
    apart = jnp.where(moved, 0, 1 + 2 * lax.stop_gradient(jnp.trace(spread)))
    axes = eigh(spread + jnp.diag(apart))[1]
    return jnp.where(moved & moved[:, None], axes[:, jnp.cumsum(moved) - 1], 0)


def _box_or_turned(
    lengths: Array, whole: Array, rest: Array, segments: Array, reach: Array, box: Array
) -> Array:
    """As `Flow._box_or_turned`, from the factors of the whole effect and of the segments' rest."""
    moved = reach > 0
    scaled = jnp.diag(divide(1, reach))
    weighted = scaled @ rest * divide(1, root(lengths / lengths.sum()))[:, None, None, None]
    axes = _principal_axes(jnp.einsum("pcir,pcjr->ij", weighted, weighted), moved)
    radii = _support(rest, axes.T @ scaled) + (safety(box) - 1)
    turned = reach[:, None] * axes * radii

    probes = jnp.vstack([axes.T @ scaled, scaled])
    exact = _support(whole, probes) + 1e-3
    of_box, of_turned = (
        jnp.abs(probes @ jnp.hstack([segments, own])).sum(axis=1) / exact for own in (box, turned)
    )
    is_better = (of_turned.max() < of_box.max()) & (of_turned[len(axes) :].max() <= 1.75)
    return jnp.where((moved.sum() > 1) & (of_box.max() > 1.75) & is_better, turned, box)


@jax.jit
@full_precision
def _enclose(pieces: _Pieces, held: Array, columns: Array) -> tuple[Array, Array]:
    variations = _variations(pieces, columns)
    less = functools.partial(_with_means, pieces, columns, variations)
    whole = less(0)
    reach = _support(whole)
    segments = held @ columns
    with_mean = jnp.abs(segments).sum(axis=1) + _support(less(segments))
    segments = segments * (with_mean <= 1.55 * reach)[:, None]
    rest = less(segments)
    box = jnp.diag(_support(rest) + (safety(reach) - 1) * reach)
    if len(box) < 2:
        return segments, box
    return segments, _box_or_turned(pieces.lengths, whole, rest, segments, reach, box)


class TracedFlow(Flow):
    """A `Flow` whose matrix, columns or rows may be traced.

    Attributes:
        errors: bounds on the rounding errors of the flow over the span, and of `held`.
    """

    def __init__(self, A: Matrix, span: float, depth: Depth | None = None) -> None:
        self.A = A
        self.span = span
        depth = depth_for(span, A) if depth is None else depth
        room = depth if isinstance(depth, int) else DEEPEST
        self._cut, self.at, self.held, self.errors = _cut(jnp.asarray(A, float), span, depth, room)
        self.lengths = self._cut.lengths

    def _integrals(self, columns: Matrix) -> Any:
        return _integrals(self._cut, jnp.asarray(columns, float))

    def profile(self, columns: Matrix, rows: Matrix | None = None, constant: Any = 0) -> Any:
        """As `Flow.profile`."""
        if columns.shape[1] == 0:
            return np.zeros((len(self.lengths), len(self.A if rows is None else rows), 0))
        return _profile(self._cut, jnp.asarray(columns, float), rows, constant)

    def enclose(self, columns: Matrix) -> tuple[Matrix, Matrix]:
        """As `Flow.enclose`."""
        if columns.shape[1] == 0:
            return np.zeros(columns.shape), np.zeros(self.A.shape)
        return _enclose(self._cut, self.held, jnp.asarray(columns, float))
