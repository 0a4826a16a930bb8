"""The CUDA kernels' real PTX, against their source built for the CPU, their twins and HiGHS."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest
from cuda import host, interpreter
from cuda.memory import DeviceError
from helpers import KINDS, lp_gauge, needs_nvrtc, programme, random_window, with_gauge

import zonojax as zj
from zonojax.core.diagnosis.window_margins import proved_margin
from zonojax.maths.kernels import self_check
from zonojax.maths.kernels.check_cases import BATCH, CASES
from zonojax.maths.kernels.native.cuda import nvrtc
from zonojax.maths.kernels.ring import Ring
from zonojax.maths.kernels.self_check import KERNELS

pytestmark = needs_nvrtc
slow = pytest.mark.slow


def factors(rows, n, q, k):
    return [(rows, n), (n, q), (rows, k)]


def ring(q, n, length, columns, p):
    return [(q, n), (n,), (length, n + columns, n + p), (length, 3, n + p), (), ()]


def limits(z, rows, m, c):
    return [(z, rows), (z, rows), (2, rows), (z,), (z,), (z, m), (z, m), (c, m)]


def gauge(rows, *sizes):
    return [*factors(rows, *sizes), (rows,), (rows,)]


# The first of each kernel is in the registers. The wide ones are in shared memory, and the huge
# ones in the workspace.
SHAPES = {
    "radius": ("radius", factors(3, 5, 37, 4), {}),
    "gram": ("gram", factors(3, 5, 37, 4), {}),
    "kalman": ("kalman", [*factors(3, 5, 37, 4), (6, 5), (6, 2)], {}),
    "advance": ("advance", [*factors(4, 4, 60, 17), (0, 0)], {"count": 60}),
    "least squares": ("least_squares", [*factors(3, 5, 37, 4), (3,)], {}),
    "verdict": ("direction", gauge(5, 0, 0, 40), {"verdict_only": True}),
    "window": ("window", [*ring(5, 3, 6, 4, 2), (6, 3), ()], {}),
    "window sums": ("window_sums", [*ring(5, 3, 6, 4, 2), (6, 5)], {}),
    "safe shares": ("safe_shares", limits(3, 45, 2, 19), {}),
    "radius of 32 rows": ("radius", factors(32, 0, 0, 33), {}),
    "wide gram": ("gram", factors(9, 2, 400, 9), {}),
    "wide kalman": ("kalman", [*factors(9, 13, 380, 9), (13, 13), (13, 0)], {}),
    "weighted advance": ("advance", [*factors(3, 2, 33, 31), (3, 3)], {"count": 3}),
    "wide Girard": ("advance", [*factors(13, 13, 300, 30), (0, 0)], {"count": 70, "off_axis": 1}),
    "direction": ("direction", gauge(5, 0, 0, 40), {}),
    "wide direction": ("direction", gauge(6, 5, 390, 11), {}),
    "huge verdict": ("direction", gauge(3, 2, 2500, 3), {"verdict_only": True}),
    "best window": ("window", [*ring(5, 3, 6, 4, 2), (6, 3), ()], {"verdict_only": False}),
    "huge window": ("window", [*ring(2, 2, 7, 33, 1), (7, 2), ()], {}),
}
QUICK = list(SHAPES)[:9]
FORMS = [
    pytest.param(name, dtype, marks=[] if name in QUICK and dtype == "float32" else slow)
    for name in SHAPES
    for dtype in ("float32", "float64")
]
both_types = pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])


def form_of(name, dtype):
    kernel, shapes, options = SHAPES[name]
    return KERNELS[kernel].cuda_form(dtype, shapes, options)


def run_both(program, *operands, blocks=None):
    """The PTX's results, which must have the bits of the CPU's build of the same source."""
    found = interpreter.run(program, *operands, blocks=blocks)
    for own, expected in zip(found, host.run(program, *operands)):
        np.testing.assert_array_equal(own, expected)
    return found


def launched(name, dtype, *arrays):
    """The results for arguments with one axis of members. Empty ones are left out."""
    form, arrays = form_of(name, dtype), iter(arrays)
    given = [next(arrays) if np.prod(shape) else np.zeros((1, *shape)) for shape in form.arguments]
    operands = [np.asarray(own, dtype) for own in given]
    return run_both(nvrtc.compiled(form), np.ones(1, bool), *operands)


@pytest.mark.parametrize(("name", "dtype"), FORMS)
def test_the_ptx_has_the_host_s_bits_and_passes_the_self_check(name, dtype, monkeypatch):
    program, results = nvrtc.compiled(form_of(name, dtype)), []
    assert (program.workspace_bytes_a_warp > 0) == name.startswith("huge")
    assert (".shared" in program.ptx) == (name.startswith("wide") or "window" in name)

    def run(program, needed, *arguments):
        # With few blocks, each warp takes several members, and finds its memory used.
        results.extend(run_both(program, needed, *arguments, blocks=8))
        assert not any(result[~needed].any() for result in results)
        assert not any((result == host.UNWRITTEN).any() for result in results)
        return results

    assert self_check.compare(program, run) == ""
    if dtype == "float64" and not name.startswith("huge"):
        twin = functools.partial(self_check.on_the_cpu, twin=True)
        monkeypatch.setattr(self_check, "on_the_cpu", twin)
        assert self_check.compare(program, lambda *_: results) == ""


@pytest.mark.parametrize("name", QUICK)
@both_types
def test_no_broken_number_leads_to_a_stray_address_or_an_endless_loop(name, dtype):
    form, random = form_of(name, dtype), np.random.default_rng(1)
    arguments = [
        np.array(np.broadcast_to(own, (*BATCH, *own.shape[3:]))[0], dtype)
        for own in CASES[form.kernel].arguments(form, random)
    ]
    huge = np.finfo(dtype).max
    for member, bad in zip(np.ndindex(BATCH[1:]), 3 * [np.nan, np.inf, -huge, 1e-44, 0]):
        for array in (own for own in arguments if own.size):
            spoilt = random.random(array[member].shape) < (1 if member[0] == 0 else 0.03)
            array[member] = np.where(spoilt, bad, array[member])
    results = run_both(nvrtc.compiled(form), np.ones((1, 1), bool), *arguments)
    if form.kernel in ("radius", "advance"):
        is_finite = [
            np.isfinite(own).reshape(*BATCH[1:], -1).all(axis=2)
            for own in (*arguments[:3], results[0])
        ]
        assert not (is_finite[3] & ~np.all(is_finite[:3], axis=0)).any()
    assert not any((result == host.UNWRITTEN).any() for result in results)


@functools.cache
def programmes():
    """Programmes of every kind, flat and tied ones among them, with points of gauge 1."""
    made = [programme(seed, 5, 40, kind) for seed in range(4) for kind in KINDS]
    return tuple(
        map(np.array, zip(*[(G, r / own) for G, r in made if (own := lp_gauge(G, r)) > 0]))
    )


def proved(name, dtype, G, r):
    G, r = G.astype(dtype), r.astype(dtype)
    slack = 4 * np.finfo(dtype).eps * (abs(r) + abs(G).sum(axis=2))
    direction, upper = launched(name, dtype, G, r, slack)
    return np.array(jax.jit(jax.vmap(zj.checked_bound))(G, r, direction, slack)), upper


@both_types
def test_a_verdict_is_that_of_highs(dtype):
    G, r = programmes()
    for own in (0.99, 1.01):
        bound, upper = proved("verdict", dtype, G, own * r)
        assert ((bound > 1) == (own > 1)).all() and ((upper > 1) == (own > 1)).all()


@slow
@pytest.mark.parametrize(("dtype", "gap"), [("float32", 1e-3), ("float64", 1e-8)])
def test_the_gauge_is_that_of_highs(dtype, gap):
    bound, upper = proved("direction", dtype, *programmes())
    assert bound == pytest.approx(1, abs=gap) and upper == pytest.approx(1, abs=gap)


@both_types
def test_a_point_off_a_flat_set_is_excluded_unless_the_slack_reaches_it(dtype):
    G, r = map(np.array, zip(*(programme(seed, 5, 40, "flat") for seed in range(8))))
    G[0, 2], G[1] = 0, 0
    normals = np.linalg.svd(G)[0][..., -1]
    inside = 0.01 * G.sum(axis=2)
    assert (proved("verdict", dtype, G, inside + 0.01 * normals)[0] > 1).all()
    assert not proved("verdict", dtype, G, 0 * r)[0].any()
    # A normal would prove nothing here, and the direction within the span must be chosen.
    outside, slack = (
        3 * (G @ np.sign(G[:, 0, :, None]))[..., 0] + 1e-3 * normals,
        np.full((8, 5), 2e-3),
    )
    directions = launched("verdict", dtype, G, outside, slack)[0].astype(float)
    bounds = np.array(jax.vmap(zj.checked_bound)(G, outside, directions, slack))
    assert (np.delete(bounds, 1) > 1).all() and bounds[1] == 0


@both_types
def test_a_window_s_verdict_is_that_of_highs_with_any_witness(dtype):
    kinds = ("plain", "unstable", "exact sensor", "missing")
    cases = [
        (random_window(seed, 6, kind), own)
        for seed, kind in enumerate(2 * kinds)
        for own in (0.99, 1.01)
    ]
    rings = Ring(*map(np.array, zip(*(with_gauge(*case) for case in cases))))
    rings.data[:, :, 1], rings.data[:, :, 2] = 30 * np.finfo(dtype).eps, 10
    inside = np.array([own < 1 for _, own in cases])
    witness = np.random.default_rng(0).normal(size=(len(cases), 6, 3))
    for has_witness in (0, 1):
        multipliers, witness, explained = launched("window", dtype, *rings, witness, [has_witness])
        sums = launched("window sums", dtype, *rings, multipliers)
        typed = jax.tree.map(lambda leaf: leaf.astype(dtype), rings)
        margins = np.array(jax.jit(jax.vmap(proved_margin, (0, 0, None)))(typed, multipliers, True))
        assert explained[inside].all() and (margins <= 1.01).all()
        assert has_witness or ((margins > 1) == ~inside).all() and not explained[~inside].any()
        assert ((abs(sums[0]) > sums[1] + sums[2]) >= (margins > 1)).all()


def exact_radius(generators):
    return np.vectorize(lambda entry: abs(Fraction(float(entry))), "O")(generators).sum(axis=-1)


def hard_to_box(dtype):
    """Sets with ties, with squares that underflow or overflow, and whose every sum rounds down."""
    ties = np.random.default_rng(0).integers(-1, 2, (3, 4, 77)) * [[[1]], [[1e-25]], [[1e25]]]
    rounds_down = np.full((1, 4, 77), 0.49 * np.finfo(dtype).eps)
    rounds_down[..., :57] = 1
    G = np.concatenate([ties, rounds_down]).astype(dtype)
    return G, (np.eye(4)[None], G[..., :60], G[..., 60:])


@both_types
def test_the_advance_encloses_in_exact_arithmetic(dtype):
    G, given = hard_to_box(dtype)
    before, after = exact_radius(G), exact_radius(launched("advance", dtype, *given)[0])
    assert (before <= after).all() and (after <= before * Fraction(10001, 10000)).all()


def planted(name, header, right, wrong):
    """The program with an error in its source."""
    headers = dict(nvrtc.headers())
    assert headers[header].count(right) == 1
    headers[header] = headers[header].replace(right, wrong)
    return nvrtc.compile_with(form_of(name, "float32"), headers)


def test_a_box_that_is_not_rounded_up_is_seen():
    program = planted("advance", "sets.h", "rounded_up(box[lane], Set::columns)", "box[lane]")
    G, given = hard_to_box("float32")
    operands = [np.asarray(own, "float32") for own in (*given, np.zeros((1, 0, 0)))]
    (reduced,) = interpreter.run(program, np.ones(1, bool), *operands)
    assert (exact_radius(reduced) < exact_radius(G)).any()


@pytest.mark.parametrize(
    ("name", "header", "right", "wrong"),
    [
        ("radius", "warp.h", "distance < kWarp;", "distance < kWarp / 2;"),
        ("advance", "sets.h", "+= absolute(entries[i]);\n        }", "+= entries[i];\n        }"),
        ("window sums", "windows.h", "age == 0 ? p : Size::s", "p"),
        ("safe shares", "shares.h", " + leeway * absolute(map)", ""),
        pytest.param("kalman", "kernels.h", "j < Size::common;", "j < 1;", marks=slow),
        pytest.param("direction", "simplex.h", "Rules::most_rounds(kRows)", "3", marks=slow),
        pytest.param("window", "banded.h", "/ size;", "/ size * (a > 0);", marks=slow),
    ],
)
def test_the_self_check_sees_a_planted_error(name, header, right, wrong):
    assert "members" in self_check.compare(planted(name, header, right, wrong), interpreter.run)


@pytest.mark.parametrize(
    ("name", "header", "right", "wrong", "words"),
    [
        ("radius", "table.h", "lane < kColumns", "lane <= kColumns", "past its buffer's end"),
        ("radius", "warp.h", "(lane < count) to", "(lane <= count) to", "a race|past its"),
        ("window sums", "lanes.h", "__syncwarp();", "", "a race"),
        ("radius", "batch.h", "(needed[offsets[0]])", "(threadIdx.x % 32)", "part of a warp"),
    ],
)
def test_the_interpreter_sees_what_would_crash_a_gpu(name, header, right, wrong, words):
    with pytest.raises(DeviceError, match=words):
        self_check.compare(planted(name, header, right, wrong), interpreter.run)


@slow
@pytest.mark.parametrize("method", ["exclusion-radius", "window"])
def test_a_study_on_the_cuda_source_ends_as_on_the_native_kernels(method):
    settings = {"methods": [method], "trials": 12, "precision": "float32", "sampling": "vertex"}
    native = zj.run("four-tank", progress=False, **settings).trials()
    with host.in_place_of_the_native_kernels() as forms:
        own = zj.run("four-tank", progress=False, **settings).trials()
    assert {"advance", "kalman", "radius"} < {form.kernel for form in forms}
    assert ((own.status == native.status) & (own.step == native.step)).mean() >= 0.99
    assert not own.status.isin(["wrong", "failed"]).any()
