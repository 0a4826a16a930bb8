"""Both forms of every kernel take the same shapes, options and batches, and refuse the same."""

import contextlib
import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import box, needs_native, unit_plant

import zonojax as zj
from zonojax.maths.kernels import dispatch, generators, shares, solvers, tapes, windows
from zonojax.maths.kernels.native.library import TARGETS, Library

KERNELS = {
    name: kernel
    for name, kernel in (vars(generators) | vars(solvers) | vars(windows) | vars(shares)).items()
    if isinstance(kernel, dispatch.Kernel)
}
SIZES = {"rows": 2, "n": 3, "q": 5, "k": 4, "m": 6, "p": 2, "states": 3, "common": 1}
SIZES |= {"T": 2, "w": 2, "s": 4, "parts": 3, "z": 3, "sides": 2, "c": 4}
OPTIONS = {"advance": {"count": 4}}
every_kernel = pytest.mark.parametrize("name", KERNELS)


@pytest.fixture(params=[pytest.param("native", marks=needs_native), "jax"])
def path(request, monkeypatch):
    """The path of what is lowered in a test. Only a new `jax.jit` is sure to be lowered."""
    if request.param == "jax":
        monkeypatch.setattr(dispatch, "library", lambda: Library(None))
    return request.param


def run_on(path, function, *arrays):
    lowered = jax.jit(lambda *arrays: jax.tree.leaves(function(*arrays))).lower(*arrays)
    assert ("@zonojax_" in lowered.as_text()) == (path == "native")
    return lowered.compile()(*arrays)


def call_of(name, **options):
    return functools.partial(KERNELS[name], True, **OPTIONS.get(name, {}) | options)


def arguments(name, *batch, **sizes):
    random, sizes = np.random.default_rng(0), SIZES | sizes
    arrays = {
        argument: random.normal(size=(*batch, *(sizes[axis] for axis in axes.split())))
        for argument, axes in KERNELS[name].signature.arguments.items()
    }
    for argument, value in {"slack": 0, "known": sizes["T"], "newest": 0}.items():
        if argument in arrays:
            arrays[argument] = np.full_like(arrays[argument], value)
    return list(arrays.values())


def refusal(function, *arrays):
    with pytest.raises(zj.InputError) as caught:
        function(*arrays)
    return str(caught.value)


def test_the_library_has_every_kernel():
    names = *KERNELS, tapes.enclosure.name, tapes.at_points.name
    assert sorted(TARGETS) == sorted(f"zonojax_{name}" for name in names)


@every_kernel
def test_a_wrong_shape_gets_one_error_on_both_paths_and_under_every_transform(name, monkeypatch):
    call, right = call_of(name), arguments(name)
    names = [axes.split() for axes in KERNELS[name].signature.arguments.values()]
    tied = {axis for axis in SIZES if sum(own.count(axis) for own in names) > 1}
    for place, array in enumerate(right):
        shapes = [(*array.shape, 1)] + [
            np.add(array.shape, change * (np.arange(array.ndim) == index))
            for index, axis in enumerate(names[place])
            for change in (-1, 1)
            if axis in tied
        ]
        for shape in shapes:
            wrong = [*right[:place], np.ones(shape), *right[place + 1 :]]
            messages = {refusal(call, *wrong), refusal(jax.jit(call), *wrong)}
            messages.add(refusal(jax.vmap(call), *(array[None] for array in wrong)))
            with monkeypatch.context() as patch:
                patch.setattr(dispatch, "library", lambda: Library(None))
                messages.add(refusal(call, *wrong))
            (message,) = messages
            assert " has shape " in message


@pytest.mark.parametrize(
    ("name", "sizes", "options", "words"),
    [
        ("advance", {"w": 3}, {}, "weight is 3×3. Give 2×2."),
        ("advance", {}, {"count": 1}, "count is 1. Give at least 2"),
        ("advance", {}, {"count": -4}, "count is -4. Give at least 2"),
        ("advance", {}, {"count": 9}, "fewer than there are generators"),
        ("kalman", {"common": 5}, {}, "shared has more columns than noise."),
        ("window", {"s": 3}, {}, "an instant needs an output"),
        ("window_sums", {"k": 2}, {}, "a row for each state"),
        ("window_sums", {"parts": 2}, {}, "have 2 rows. Give 3"),
        ("direction", {"rows": 0}, {}, "point is empty"),
        ("witnesses", {"rows": 0}, {}, "point is empty"),
        ("window", {"T": 0}, {}, "a window needs an instant"),
    ],
)
def test_sizes_and_options_that_do_not_fit_together_are_refused(path, name, sizes, options, words):
    assert words in refusal(call_of(name, **options), *arguments(name, **sizes))


@every_kernel
def test_an_unknown_option_a_missing_array_and_many_flags_are_refused(path, name):
    right = arguments(name)
    with pytest.raises(TypeError, match="option"):
        call_of(name, option=1)(*right)
    with pytest.raises(TypeError):
        call_of(name)(*right[:-1])
    assert "one truth value" in refusal(KERNELS[name], np.ones(2, bool), *right)


@pytest.mark.parametrize("rows", [1, 40])
def test_a_point_of_the_wrong_length_is_refused(path, rows):
    message = refusal(zj.gauge_bounds, np.ones((rows, 90)), np.ones(2))
    assert message == f"point has shape (2,). Give it the shape ({rows},)."


def test_a_study_with_a_weight_of_the_wrong_size_is_refused(path):
    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=zj.Interval([0.8], [0.05]))]
    plant = unit_plant(0.9 * np.eye(2), [[0], [1]], [[1, 1]], np.eye(2), [[1]], inputs=box([1]))
    study = zj.Study(plant, modes, steps=30, trials=4, max_generators=20)
    method = zj.Method(zj.Predictor(reduction=zj.Combastel(np.eye(3))))
    with pytest.raises(zj.InputError, match="weight is 3×3. Give 2×2"):
        zj.run(study, methods={"mine": method}, progress=False)


@every_kernel
@pytest.mark.parametrize("batch", [(0,), (2, 0), (0, 2)], ids=str)
def test_an_empty_batch_gives_empty_results(path, name, batch):
    call = call_of(name)
    one = jax.tree.leaves(jax.eval_shape(call, *arguments(name)))
    for _ in batch:
        call = jax.vmap(call)
    found = jax.tree.leaves(jax.jit(call)(*arguments(name, *batch)))
    assert [result.shape for result in found] == [(*batch, *result.shape) for result in one]


@every_kernel
def test_a_twin_gives_the_signature_s_shapes_when_axes_are_empty(name):
    kernel = KERNELS[name]
    options = kernel.signature.options | ({"count": 2} if name == "advance" else {})
    twin = functools.partial(kernel.twin, np.True_, **options)
    for empty in ("q", "k m v w", "n k", "q k m v w"):
        arrays = arguments(name, common=0, **dict.fromkeys(empty.split(), 0))
        with contextlib.suppress(zj.InputError):  # Then neither form runs.
            shapes = kernel.signature.result_shapes([array.shape for array in arrays], options)
            assert [result.shape for result in jax.eval_shape(twin, *arrays)] == shapes


def test_a_set_with_no_generators_excludes_another_point(path):
    *_, point, slack = arrays = arguments("direction", q=0, k=0)
    direction, _ = run_on(path, call_of("direction", verdict_only=True), *arrays)
    assert zj.checked_bound(np.zeros((2, 1)), point, direction, slack) > 1


@every_kernel
def test_a_kernel_runs_under_shard_map_with_shared_and_split_arguments(path, name):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("device",))
    whole, split = jax.sharding.PartitionSpec(), jax.sharding.PartitionSpec("device")
    first, *rest = arguments(name, 2)
    batched = jax.vmap(call_of(name), (None, *[0] * len(rest)))
    specs = {"in_specs": (whole, *[split] * len(rest)), "out_specs": split}
    found = run_on(path, jax.shard_map(batched, mesh=mesh, **specs), first[0], *rest)
    for result, expected in zip(found, run_on(path, batched, first[0], *rest), strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-9, atol=1e-12)


def test_the_gauge_runs_on_two_devices_and_on_an_empty_batch(path):
    program = """
import jax, numpy as np, zonojax as zj

G, x = np.array([np.eye(2)] * 2, "float32"), np.array([[0.5, 0.25], [1, 2]], "float32")
mesh, split = jax.sharding.Mesh(np.array(jax.devices()), ("d",)), jax.sharding.PartitionSpec("d")
sharded = jax.jit(jax.shard_map(jax.vmap(zj.gauge), mesh=mesh, in_specs=split, out_specs=split))
assert mesh.size == 2
np.testing.assert_allclose(sharded(G, x), [0.5, 2], rtol=1e-4)
assert jax.vmap(zj.gauge)(G[:0], x[:0]).shape == (0,)
"""
    settings = {"ZONOJAX_KERNELS": path, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    words = [sys.executable, "-c", program]
    done = subprocess.run(words, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
