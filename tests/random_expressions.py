"""Random expressions of every operation that can be enclosed, against dense samples.

The samples are worked out in NumPy's long double, and again by mpmath where they seem to escape.
`python tests/random_expressions.py 100000` checks that many expressions in both precisions, by
the native kernel, or by its twin with ZONOJAX_KERNELS=jax.
"""

import contextlib
import copy
import functools
import operator
import sys

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from helpers import optimised

from zonojax.maths.affine.combinations import COMBINATIONS
from zonojax.maths.affine.curves import CURVES
from zonojax.maths.affine.enclosure import Enclosure, by_levels
from zonojax.maths.affine.graph import Graph
from zonojax.maths.affine.lookup import Lookup
from zonojax.maths.affine.tape import Tables, Tape
from zonojax.maths.kernels.tapes import enclosure
from zonojax.maths.runtime.devices import kernel_path

TABLE = Lookup((-2.0, -0.5, 0.0, 1e-3, 3.0), (1.0, -1.0, 0.0, 0.5, 0.25), (0.0, 0.0))
KINDS = (*CURVES, *COMBINATIONS, TABLE)
LEVELS, WIDTH, INPUTS, SETS, SAMPLES = 24, 4, 2, 16, 200
SYMBOLS, WORDS = INPUTS + LEVELS * WIDTH, 10_000
NUMBERS = [0, 0, 1, -1, 0.5, 2, -3, 0.1, 1e-3, 1e3, 1e-20, 1e20, -1e9, 1e-45]
POWERS = [2, 3, 4, -1, -2, -3, 0, 1, 7, 65, 100, -66, 0.5, 1.5, 0.2, -0.7, 2.5, 1.001, 30.5]


class Exact:
    """NumPy's functions on one of mpmath's numbers, with NaN for what is not real."""

    add, subtract, multiply, divide = operator.add, operator.sub, operator.mul, operator.truediv
    abs, arctan, arctan2, isnan = map(staticmethod, (abs, mpmath.atan, mpmath.atan2, mpmath.isnan))

    logical_not = operator.not_

    def __getattr__(self, name):
        return getattr(mpmath, name)

    def where(self, test, a, b):
        return a if test else b

    def fmax(self, a, b):
        return b if mpmath.isnan(a) or b > a else a

    def maximum(self, a, b):
        return self.fmax(a, b) + 0 * (a + b)

    def minimum(self, a, b):
        return -self.maximum(-a, -b)

    def clip(self, a, low, high):
        return self.minimum(self.maximum(a, low), high)

    def square(self, a):
        return a * a

    def exp2(self, a):
        return 2**a

    def log2(self, a):
        return mpmath.log(a, 2)

    def sqrt(self, a):
        return real(mpmath.sqrt(a))


def real(value):
    return mpmath.nan if isinstance(value, mpmath.mpc) else mpmath.mpf(value)


def interp(m, a):
    if isinstance(m, Exact):
        piece = int(np.clip(sum(a > x for x in TABLE.x) - 1, 0, len(TABLE.x) - 2))
        (x0, x1), (y0, y1) = (map(mpmath.mpf, own[piece : piece + 2]) for own in TABLE[:2])
        return -2 if a > x1 else y0 if a < x0 else y0 + (a - x0) * (y1 - y0) / (x1 - x0)
    if m is jnp:
        return jnp.interp(a, np.array(TABLE.x), np.array(TABLE.y), right=-2.0)
    x, y = np.array(TABLE[:2], a.dtype)
    piece = np.clip(np.searchsorted(x, a) - 1, 0, len(x) - 2)
    inner = y[piece] + (a - x[piece]) * np.diff(y)[piece] / np.diff(x)[piece]
    return np.where(a > x[-1], -2, np.where(a < x[0], y[0], inner))


def sigmoid(m, a):
    return jax.nn.sigmoid(a) if m is jnp else 1 / (1 + m.exp(-a))


UNARY = "sqrt exp log sin cos tan arctan sinh cosh tanh abs sign expm1 log1p log2 log10 exp2 square"
BINARY = "add subtract multiply divide maximum minimum arctan2 power fmax hypot"
OPERATIONS = [
    *(lambda m, a, *_, f=name: getattr(m, f)(a) for name in UNARY.split()),
    *(lambda m, a, b, *_, f=name: getattr(m, f)(a, b) for name in BINARY.split()),
    lambda m, a, b, c, k, p: k * a + b,
    lambda m, a, b, c, k, p: a - k,
    lambda m, a, b, c, k, p: a * b,
    lambda m, a, b, c, k, p: a**p,
    lambda m, a, b, c, k, p: a ** float(p),
    lambda m, a, b, c, k, p: m.maximum(a, k),
    lambda m, a, b, c, k, p: m.clip(a, -abs(k), 1),
    lambda m, a, b, c, k, p: m.sqrt(m.maximum(a, 0)),
    lambda m, a, b, c, k, p: c * m.sign(a - b) * m.sqrt(2 * m.abs(a - b)),
    lambda m, a, b, c, k, p: m.log(m.clip(a, 1e-3, 1e9)),
    lambda m, a, b, c, k, p: m.where(a > b, c, a),
    lambda m, a, b, c, k, p: m.where(a <= k, b, c),
    lambda m, a, b, c, k, p: m.where((a >= 0) & m.logical_not(b < c) | (c > k), a, b),
    lambda m, a, b, c, k, p: m.where(a > k, m.sqrt(a - k), 0),
    lambda m, a, b, c, k, p: m.where(a > 0, b * a**p, c),
    lambda m, a, b, c, k, p: m.where(a > 0.1, m.log(a) + b / a, c),
    lambda m, a, b, c, k, p: m.where(a < -0.1, (2 * a) ** p, k),
    lambda m, a, b, c, k, p: m.where(m.sqrt(a) < 5, b, c),
    lambda m, a, b, c, k, p: m.where(m.isnan(m.sqrt(a)), b, c),
    lambda m, a, b, c, k, p: interp(m, a),
    lambda m, a, b, c, k, p: sigmoid(m, a),
]


def random_program(random):
    def step(count):
        recent = count - 1 - random.integers(min(count, 2))
        choices = NUMBERS[random.integers(len(NUMBERS))], POWERS[random.integers(len(POWERS))]
        return random.integers(len(OPERATIONS)), recent, *random.integers(count, size=2), *choices

    return [step(INPUTS + index) for index in range(random.integers(1, 6))]


def evaluate(m, program, x):
    """Every value of the program, its inputs first."""
    values = list(x)
    for kind, a, b, c, number, power in program:
        values.append(OPERATIONS[kind](m, values[a], values[b], values[c], number, power))
        values[-1] = real(values[-1]) if isinstance(m, Exact) else values[-1]
    return values


def padded(tape, dtype):
    """Its tables in one shape for all tapes, so that one compiled program runs them; or None."""
    own, (levels, width) = tape.tables(dtype), tape.slots.shape
    if levels > LEVELS or width > WIDTH:
        return None
    grid = tape.first + np.arange(LEVELS * WIDTH).reshape(LEVELS, WIDTH)
    moved = np.eye(tape.first + grid.size, dtype=dtype)[
        np.r_[: tape.first, grid[:levels, :width].ravel()]
    ]
    slots = np.full((LEVELS, WIDTH), -1, np.int32)
    slots[:levels, :width] = np.array([*map(KINDS.index, tape.kinds), -1])[tape.slots]

    def wide(table):
        room = np.subtract((LEVELS, 3, WIDTH), table.shape[:3])
        return np.pad(table @ moved, [*((0, more) for more in room), (0, 0)])

    return Tables(*map(wide, own[:2]), slots, own.results @ moved, own.result_doubts @ moved)


def over_each(kernel, program, centers, generators):
    def over(center, own):
        nothing = jnp.zeros((INPUTS, 0), center.dtype)
        given = nothing, nothing[:0], own, center, nothing, nothing.T, program
        slopes, (middle, *bounds) = kernel(True, *given, outputs=2, symbols=SYMBOLS, lenient=False)
        return Enclosure(middle, slopes[:, :INPUTS], slopes[:, :0], slopes[:, INPUTS:], *bounds)

    return jax.vmap(over)(centers, generators)


@optimised
def by_the_twin(tables, terms, centers, generators):
    tape = copy.copy(any_tape())
    tape.kinds, tape.slots, tape.terms = KINDS, np.zeros((LEVELS, WIDTH)), terms
    tape.curves, tape.tables = CURVES | {TABLE: TABLE.curve()}, lambda _: tables
    tape.atoms = tape.first + LEVELS * WIDTH
    tape.used = np.arange(tape.first, tape.atoms)
    twin = functools.partial(enclosure.twin, in_jax=functools.partial(by_levels, tape))
    return over_each(twin, centers[0], centers, generators)


@jax.jit
def by_the_kernel(program, centers, generators):
    return over_each(enclosure, program, centers, generators)


def enclosures(tape, path, centers, generators):
    """By the "native" form or that in "jax"; None if the tape is too long for the one program."""
    dtype = centers.dtype
    if (tables := padded(tape, dtype)) is None:
        return None
    if path == "jax":
        return by_the_twin(tables, np.array(tape.terms, dtype), centers, generators)
    program = tape.program(dtype)
    return by_the_kernel(np.pad(program, (0, WORDS - len(program))), centers, generators)


@functools.cache
def any_tape():
    return Tape(Graph(lambda x: x, [INPUTS], float))


def random_sets(random, dtype):
    """Ordinary, tiny and huge sets, many of them across 0 or ending there."""
    decades = 0.98 * np.log10(np.finfo(dtype).max)
    unusual = random.random((SETS, INPUTS)) < 0.3
    scale = 10 ** np.where(unusual, random.uniform(-decades, decades / 2, unusual.shape), 0)
    centers = scale * random.normal(size=(SETS, INPUTS)) * random.choice([0, 1, 1, 3], scale.shape)
    widths = scale * random.choice([0, 1e-12, 1e-6, 1e-3, 0.1, 0.3, 1, 1, 10], scale.shape)
    generators = widths[..., None] * random.normal(size=(SETS, INPUTS, 2))
    at_zero = random.random(scale.shape) < 0.1
    centers = np.where(at_zero, np.abs(generators).sum(axis=2), centers)
    return centers.astype(dtype), generators.astype(dtype)


@functools.lru_cache(1)
def expression(seed):
    program = random_program(np.random.default_rng(seed))
    return program, Tape(
        Graph(lambda x: jnp.stack(evaluate(jnp, program, x)[-2:]), [INPUTS], float)
    )


def escapes(seed, dtype, path):
    """For one expression: the samples outside their enclosure, and those that were checked."""
    (program, tape), random = expression(seed), np.random.default_rng([seed, 1])
    centers, generators = random_sets(random, dtype)
    if (found := enclosures(tape, path, centers, generators)) is None:
        return 0, 0
    found = jax.tree.map(lambda leaf: np.asarray(leaf, np.longdouble), found)
    points = np.clip(random.uniform(-1.3, 1.3, (SETS, 2, SAMPLES)), -1, 1).astype(np.longdouble)
    shifts = generators @ points
    every = np.array(evaluate(np, program, (centers[..., None] + shifts).swapaxes(0, 1)))
    true = every[-2:].swapaxes(0, 1)
    # A pole, where some value is infinite, is no point of the function.
    checked = np.isfinite(true).all(axis=1) & ~np.isinf(every).any(axis=0)
    checked &= np.isfinite(found.error).all(axis=1)[:, None]
    sizes = np.abs(found.own).sum(axis=2) + found.error
    # The two outputs share their symbols, so their mixtures must be held too.
    mixtures = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 0.3], [0.3, -1]]) / sizes[:, None]
    room = np.abs(mixtures @ found.own).sum(axis=2) + (np.abs(mixtures) * found.error[:, None]).sum(
        2
    )

    def outside():
        rest = true - found.center[..., None] - found.matrix @ shifts
        beside = (np.abs(mixtures @ rest) > (1 + 1e-17) * room[..., None]).any(axis=1)
        beyond = ((true < found.low[..., None]) | (true > found.high[..., None])).any(axis=1)
        return checked & (beside | beyond)

    for own, sample in np.argwhere(outside()):
        exact = np.vectorize(lambda value: mpmath.mpf(float(value)), otypes=[object])
        with mpmath.workprec(4000), contextlib.suppress(ZeroDivisionError):
            checked[own, sample] = False
            x = exact(centers[own]) + exact(generators[own]) @ exact(points[own, :, sample])
            values = evaluate(Exact(), program, x)[-2:]
            true[own, :, sample] = [np.longdouble(mpmath.nstr(value, 25)) for value in values]
            checked[own, sample] = np.isfinite(true[own, :, sample]).all()
    return int(outside().sum()), int(checked.sum())


def check(seeds, path):
    """The seeds whose expression escapes in either precision, and the samples that were checked."""
    with np.errstate(all="ignore"):
        counts = np.array([[escapes(s, t, path) for t in ("float64", "float32")] for s in seeds])
    counts = counts.sum(axis=1)
    return [seed for seed, count in zip(seeds, counts[:, 0]) if count], int(counts[:, 1].sum())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for first in range(0, int(sys.argv[1]), 1000):
        failed, samples = check(range(first, first + 1000), kernel_path())
        print(f"up to {first + 1000:,}: {samples:,} more samples; escaping: {failed}", flush=True)
