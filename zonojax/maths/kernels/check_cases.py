"""For each kernel, the self-check's data at any size, and what counts as matching the CPU.

A trusted kernel must match in every member, to within rounding. Any other can only cost power, and
may round a close decision the other way, so it must match in nearly all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from zonojax.maths.kernels import tapes, windows
from zonojax.maths.kernels.native.cuda.forms import Form
from zonojax.maths.numerics.precision import call_in_own_precision

# The launches, and then two axes of members. Some arguments are shared along one of those.
BATCH = (3, 5, 3)
_NEARLY_ALL = 0.85
DRAWN_KINDS = tapes.KINDS
_window_sums = jax.jit(jax.vmap(functools.partial(windows.window_sums, True)))

# Arguments or results. In a comparison they have one axis of members, and are in float64.
Arrays = list[np.ndarray]
Members = Bool[np.ndarray, " members"]


class Case(NamedTuple):
    """`fault` takes the arguments, the results and the CPU's, and says what is wrong."""

    arguments: Callable[[Form, np.random.Generator], Arrays]
    fault: Callable[[Form, Arrays, Arrays, Arrays], str]


def _normal(form: Form, random: np.random.Generator) -> Arrays:
    return [random.normal(size=(*BATCH, *shape)) for shape in form.arguments]


def _factors(form: Form, random: np.random.Generator) -> Arrays:
    """Among them are sets with zero columns, with ties, and with a NaN."""
    matrix, block, extra, *others = _normal(form, random)
    block[:, 1, :, :, ::2] = 0
    matrix[1, 0], block[1, 2], extra[1, 2] = map(np.sign, (matrix[1, 0], block[1, 2], extra[1, 2]))
    (extra if extra.size else block)[0, 0, 1].flat[:1] = np.nan
    return [matrix[:, :1], block, extra, *others]


def _written_out(matrix: np.ndarray, block: np.ndarray, extra: np.ndarray) -> np.ndarray:
    return np.concatenate([matrix @ block, extra], axis=-1)


def _each(holds: np.ndarray) -> Members:
    return np.asarray(holds.reshape(len(holds), -1).all(axis=1))


def _close(found: np.ndarray, expected: np.ndarray, tolerance: np.ndarray | float) -> Members:
    """What is not finite must be so in both."""
    return _each(
        np.where(np.isfinite(expected), abs(found - expected) <= tolerance, ~np.isfinite(found))
    )


def _unless(holds: Members, what: str, share: float = 1) -> str:
    return "" if holds.mean() >= share else f"{what} in {(~holds).sum()} of {len(holds)} members"


def _rounding(form: Form, factors: Arrays) -> Float[np.ndarray, "members rows"]:
    """A bound on the errors of two sums along each row."""
    sizes = _written_out(*map(np.abs, factors[:3]))
    terms = sizes.shape[-1] + factors[0].shape[-1] + 4
    return 2 * terms * np.finfo(form.dtype).eps * np.nansum(sizes, axis=-1)


def _radius_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    return _unless(_close(found[0], expected[0], _rounding(form, given)), "a sum is off")


def _gram_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    tolerance = 1e-3 * np.nan_to_num(abs(expected[0])).max(axis=(1, 2), keepdims=True)
    return _unless(_close(found[0], expected[0], tolerance), "a product is off")


def _with_weight(form: Form, random: np.random.Generator) -> Arrays:
    *factors, root = _factors(form, random)
    return [*factors, root @ root.mT + np.eye(root.shape[-1])]


def _advance_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    """Scores that all but tie may pick another set, which must still enclose the given one."""
    rows = found[0].shape[1]
    directions = np.vstack([np.eye(rows), np.random.default_rng(0).normal(size=(16, rows))])
    before, after, reference = (
        abs(directions @ generators).sum(axis=-1)
        for generators in (_written_out(*given[:3]), found[0], expected[0])
    )
    tolerance = _rounding(form, given) @ abs(directions).T
    encloses = _each(
        np.where(np.isfinite(before), after >= before - tolerance, ~np.isfinite(after))
    )
    return _unless(encloses, "the set is too small") or _unless(
        _close(after, reference, tolerance), "the set is another", _NEARLY_ALL
    )


def _with_point(form: Form, random: np.random.Generator) -> Arrays:
    """Points in the sets' spans, inside and outside. Some sets are flat."""
    matrix, block, extra = _factors(form, random)[:3]
    extra[2, 3] = 0
    generators = _written_out(matrix, block, extra)
    vertex = np.sign(random.normal(size=generators[..., :1].mT.shape) @ generators).mT
    point = (generators @ vertex)[..., 0] * random.choice([0.3, 0.9, 1.1, 2], (*BATCH, 1))
    slack = 8 * np.finfo(form.dtype).eps * abs(generators).sum(axis=-1)
    return [matrix, block, extra, point, slack][: len(form.arguments)]


def _fit_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    """A gain or a direction is compared by what it does to the generators, which is unique.

    Where those are flat it is so only in exact arithmetic, and nothing is compared.
    """
    generators = np.nan_to_num(_written_out(*given[:3]))
    rows = generators.shape[1]
    own, reference = (
        np.nan_to_num(results[0]).reshape(len(generators), -1, rows) @ generators
        for results in (found, expected)
    )
    tolerance = 0.02 * abs(reference).max(axis=(1, 2), keepdims=True)
    is_flat = np.linalg.matrix_rank(generators, rtol=1e-2) < rows
    return _unless(_close(own, reference, tolerance) | is_flat, "the fit is another", _NEARLY_ALL)


def _bound(reach: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Along a flat set's normal it is huge, and its digits are rounding errors."""
    return np.nan_to_num(reach / support).clip(0, 100)


def _gauge_fault(form: Form, own: np.ndarray, reference: np.ndarray) -> str:
    if dict(form.sizes)["verdict_only"]:
        return _unless((own > 1) == (reference > 1), "the verdict is another", _NEARLY_ALL)
    return _unless(
        _close(own, reference, 0.02 * reference + 0.01), "the gauge is another", _NEARLY_ALL
    )


def _direction_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    generators, point, slack = _written_out(*given[:3]), *given[3:]

    def proved(direction: np.ndarray) -> np.ndarray:
        reach = abs((direction * point).sum(axis=1)) - (abs(direction) * slack).sum(axis=1)
        support = abs(direction[:, None] @ generators).sum(axis=(1, 2))
        return _bound(reach, support)

    inside_alike = (found[1] <= 1) == (expected[1] <= 1)
    return _unless(inside_alike, "the upper bound is another", _NEARLY_ALL) or _gauge_fault(
        form, proved(found[0]), proved(expected[0])
    )


def _rings(form: Form, random: np.random.Generator) -> Arrays:
    """Windows of stable plants. Their outputs come from noise inside or outside its bounds."""
    start, origin, equations, data, *_ = arguments = _normal(form, random)
    n, (length, rows, size) = origin.shape[-1], equations.shape[-3:]
    p = size - n
    equations[..., :n, p:] = 0.9 * np.linalg.qr(equations[..., :n, p:])[0]
    newest, known = random.integers(length, size=BATCH), random.integers(1, length + 1, BATCH)
    for member in np.ndindex(BATCH):
        level = random.choice([0.3, 0.8, 3, 5])
        state = origin[member] + level * random.uniform(-1, 1, start.shape[-2]) @ start[member]
        for slot in (newest[member] - np.arange(known.item(member))[::-1]) % length:
            noise = level * random.uniform(-1, 1, rows - n)
            ahead = np.concatenate([state, noise]) @ equations[member][slot]
            data[member][slot, 0, :p] = ahead[:p]
            state = ahead[p:] - data[member][slot, 0, p:]
    data[..., 1, :] = 300 * np.finfo(form.dtype).eps * (1 + abs(data[..., 0, :]))
    data[..., 2, :] = 1 + abs(data[..., 2, :])
    arguments[4:6] = newest, known
    return arguments


def _window_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    def margin(multipliers: np.ndarray, _: np.ndarray, explained: np.ndarray) -> np.ndarray:
        reach, support, doubt = call_in_own_precision(_window_sums, *given[:6], multipliers)[:3]
        counts = (explained == 0) | (not dict(form.sizes)["verdict_only"])
        return _bound(abs(reach) - doubt, support) * counts

    return _gauge_fault(form, margin(*found), margin(*expected))


def _window_sums_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    (length, rows, size), starts = form.arguments[2], form.arguments[0][0]
    terms = length * (rows + size) + starts + 8
    # The reach's terms may cancel, so its error goes with their sizes, which come last.
    sizes = [expected[4], expected[3], expected[2] + expected[3], expected[3], expected[4]]
    tolerance = 2 * terms * np.finfo(form.dtype).eps * np.stack(sizes, axis=1)
    return _unless(
        _close(np.stack(found, axis=1), np.stack(expected, axis=1), tolerance), "a sum is off"
    )


def _limits(form: Form, random: np.random.Generator) -> Arrays:
    """Among them are limits that fail with no move, and a move that is not finite."""
    maps, doubts, room, center, _, effect, leeway, moves = _normal(form, random)
    doubts, leeway, size = 0.1 * abs(doubts), 0.1 * abs(leeway), abs(center)
    room = (1 + abs(room)) * (1 + 2 * size[..., None, :] @ (abs(maps) + doubts))
    room[:, 1, 0, 0, -1] = -room[:, 1, 0, 0, -1]
    moves[0, 0, 1] = np.nan
    return [maps, doubts, room, center, size, effect, leeway, 10 * moves[:, :1]]


def _shares_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    terms = 3 * form.arguments[0][0] + form.arguments[-1][1] + 8
    tolerance = 16 * terms * np.finfo(form.dtype).eps * expected[0]
    return _unless(_close(found[0], expected[0], tolerance), "a share is off")


def _program(form: Form, inputs: int, random: np.random.Generator) -> list[float]:
    """A tape with operations of any kind, whose operands stay near 0.5 or, for kinks, near 0.

    It need not be as long as the form's own, for no kernel reads that length.
    """
    sizes = dict(form.sizes)

    def sum_of(atoms: int, offset: float, scale: float) -> list[float]:
        places = [0, *random.integers(1, [1 + inputs, 1 + inputs, atoms])]
        weights = np.r_[offset, scale * random.uniform(0.3, 1, 3) * [1, 1, -0.2]]
        return [len(places), *np.c_[places, weights, 1e-16 * abs(weights)].ravel()]

    words: list[float] = [8 + sizes["symbols"], 1 + sizes["symbols"], sizes["symbols"] - inputs]
    for atom in range(1 + inputs, 1 + sizes["symbols"]):
        kind = random.choice(DRAWN_KINDS)
        words += [tapes.KINDS.index(kind), tapes.OPERANDS[kind]]
        if kind == "lookup":
            words += [2, 0.49, 0.52, 1, 1.06, 1, 2, 0.5]
        words += sum_of(atom, 0 if kind in ("abs", "signed_sqrt", "choose") else 0.5, 0.05)
        for _ in range(1, tapes.OPERANDS[kind]):
            words += [1, 0, 1.7, 1e-16] if kind == "power" else sum_of(atom, 0.5, 0.05)
    for _ in range(sizes["outputs"]):
        words += [sizes["symbols"]]
        for atom in range(1, 1 + sizes["symbols"]):
            words += [atom, random.normal(), 1e-16]
    return words


def _programs(form: Form, inputs: int, random: np.random.Generator) -> np.ndarray:
    """One for each launch and each place along the next axis."""
    programs = [_program(form, inputs, random) for _ in np.ndindex(BATCH[:2])]
    longest = max(map(len, programs))
    padded = [np.pad(own, (0, longest - len(own))) for own in programs]
    return np.reshape(padded, (*BATCH[:2], 1, longest))


def _sets_and_programs(form: Form, random: np.random.Generator) -> Arrays:
    """Each input lies within ±1.5, and a domain cuts a little off some."""
    matrix, block, extra, center, others, domain, _ = _factors(form, random)
    scale = 2 * np.nan_to_num(abs(_written_out(matrix, block, extra))).sum(axis=-1).max() + 1e-9
    others = np.tanh(others) * [[1], [0.2]] + [[0], [0.3]]
    domain = 0 * domain + np.array([[-1.2], [1.2]])[: domain.shape[-2]]
    programs = _programs(form, center.shape[-1] + others.shape[-1], random)
    return [matrix, block / scale, extra / scale, np.tanh(center), others, domain, programs]


def _enclosure_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    """Slopes count by what they move. All must agree within the CPU's own bound on rounding."""
    radius, error = abs(_written_out(*given[:3])).sum(axis=-1), expected[1][:, 1]
    reach = np.pad(radius, ((0, 0), (0, found[0].shape[2] - radius.shape[1])), constant_values=1)
    moved = (abs(found[0] - expected[0]) * reach[:, None]).sum(axis=2)
    tolerance = error[:, None] * np.array([[1], [0.1], [1], [1]])
    # Where the form is lost, its centre and its slopes mean nothing.
    numbers = [own[1] + 0 * own[1][:, 1:2] for own in (found, expected)]
    holds = _close(numbers[0], numbers[1], tolerance) & _each((moved <= error) | np.isnan(error))
    return _unless(holds, "an enclosure is off")


def _points_and_programs(form: Form, random: np.random.Generator) -> Arrays:
    points = np.tanh(_normal(form, random)[0])
    points[0, 0, 1] = np.nan
    return [points, _programs(form, points.shape[-2], random)]


def _values_fault(form: Form, given: Arrays, found: Arrays, expected: Arrays) -> str:
    """Near 0, a signed root magnifies the rounding of its argument."""
    tolerance = np.finfo(form.dtype).eps ** 0.5
    return _unless(_close(found[0], expected[0], tolerance), "a value is off")


CASES = {
    "radius": Case(_factors, _radius_fault),
    "gram": Case(_factors, _gram_fault),
    "kalman": Case(_factors, _fit_fault),
    "advance": Case(_with_weight, _advance_fault),
    "least_squares": Case(_with_point, _fit_fault),
    "direction": Case(_with_point, _direction_fault),
    "window": Case(_rings, _window_fault),
    "window_sums": Case(_rings, _window_sums_fault),
    "safe_shares": Case(_limits, _shares_fault),
    "enclosure": Case(_sets_and_programs, _enclosure_fault),
    "at_points": Case(_points_and_programs, _values_fault),
}
