"""The tape's CUDA kernels, against the CPU's.

The interpreter cannot run CUDA's own exp, log, sin and their like. So the real PTX gets the other
kinds of operation, and the source built for the CPU gets all.
"""

import numpy as np
import pytest
import random_expressions
from cuda import host, interpreter
from helpers import needs_native, needs_nvrtc

import zonojax as zj
from zonojax.maths.kernels import check_cases, self_check, tapes
from zonojax.maths.kernels.native.cuda import forms, nvrtc

pytestmark = [needs_nvrtc, needs_native]
slow = pytest.mark.slow
both_types = pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])
ALGEBRAIC = "sqrt signed_sqrt reciprocal square abs lookup product max choose"


def over_sets(rows, n, q, k, others, ends):
    return [(rows, n), (n, q), (rows, k), (rows,), (2, others), (ends, rows), (1,)]


SHAPES = {
    "enclosure": (tapes.enclosure, over_sets(3, 2, 30, 7, 2, 2), {"symbols": 9}),
    "points": (tapes.at_points, [(4, 35), (1,)], {"symbols": 9}),
    # Its symbols outnumber the lanes, and its generators need the workspace.
    "huge": (tapes.enclosure, over_sets(32, 0, 0, 390, 0, 0), {"symbols": 35, "lenient": 1}),
}
every_shape = pytest.mark.parametrize(
    "name", ["enclosure", "points", pytest.param("huge", marks=slow)]
)


def form_of(name, dtype):
    kernel, shapes, options = SHAPES[name]
    return kernel.cuda_form(dtype, shapes, {"outputs": 2} | options)


@every_shape
@both_types
def test_the_source_passes_the_self_check_and_its_ptx_has_the_same_bits(name, dtype, monkeypatch):
    program = nvrtc.compiled(form_of(name, dtype))
    assert (program.workspace_bytes_a_warp > 0) == (name == "huge")
    assert self_check.compare(program, host.run) == ""

    def run(program, *operands):
        # With few blocks, each warp takes several members, and finds its memory used.
        found = interpreter.run(program, *operands, blocks=12)
        for own, expected in zip(found, host.run(program, *operands)):
            np.testing.assert_array_equal(own, expected)
        return found

    monkeypatch.setattr(check_cases, "DRAWN_KINDS", ALGEBRAIC.split())
    assert self_check.compare(program, run) == ""


@pytest.mark.parametrize(
    ("name", "header", "right", "wrong"),
    [
        ("enclosure", "tapes.h", "left &= left - 1", "left = 0"),
        pytest.param("enclosure", "enclosure.h", "doubt + rounding * size", "doubt", marks=slow),
        ("points", "tape.h", "return 1 / x;", "return 1.01f / x;"),
    ],
)
def test_the_self_check_sees_a_planted_error(name, header, right, wrong, monkeypatch):
    headers = dict(nvrtc.headers())
    assert headers[header].count(right) == 1
    headers[header] = headers[header].replace(right, wrong)
    monkeypatch.setattr(check_cases, "DRAWN_KINDS", ALGEBRAIC.split())
    program = nvrtc.compile_with(form_of(name, "float32"), headers)
    assert "members" in self_check.compare(program, interpreter.run)


def test_a_long_tape_or_a_missing_library_leaves_the_twin(monkeypatch):
    assert form_of("points", "float32").suits_a_warp()
    long = tapes.at_points.cuda_form("float32", [(4, 1), (1,)], {"outputs": 2, "symbols": 257})
    assert not long.suits_a_warp()
    monkeypatch.setattr(forms, "is_built", lambda: False)
    assert not form_of("points", "float32").suits_a_warp()


@slow
def test_the_source_encloses_random_expressions_over_tiny_and_huge_sets():
    with host.in_place_of_the_native_kernels() as used:
        escaping, samples = random_expressions.check(range(100), "native")
    assert {form.kernel for form in used} == {"enclosure"}
    assert escaping == [] and samples > 100 * 1000


@slow
def test_the_quadrotor_on_the_cuda_source_ends_as_on_the_native_kernels():
    settings = {"methods": ["probing"], "trials": 3, "precision": "float32", "sampling": "vertex"}
    native = zj.run("quadrotor", progress=False, **settings).trials()
    with host.in_place_of_the_native_kernels() as used:
        own = zj.run("quadrotor", progress=False, **settings).trials()
    assert {"enclosure", "at_points"} < {form.kernel for form in used}
    assert ((own.status == native.status) & (own.step == native.step)).mean() >= 0.9
    assert not own.status.isin(["wrong", "failed"]).any()
