"""A kernel is one operation with up to three forms: C++ for CPUs, CUDA, and its twin in JAX.

The form is chosen when code is lowered for a device, so a traced function suits every device.
Gradients and exported code take the twin.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Bool, DTypeLike

from zonojax.errors import InputError
from zonojax.maths.kernels.native.cuda.forms import Form
from zonojax.maths.kernels.native.cuda.launch import can_index, launch
from zonojax.maths.kernels.native.cuda.path import CUDA
from zonojax.maths.kernels.native.library import exports_native_calls, library
from zonojax.maths.kernels.native.signature import Shape, Signature
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.sharding import varying_axes

Needed = Bool[Array, ""] | bool


def _always_compiled(function: Callable, *operands: ArrayLike, **static: object) -> list[Array]:
    with jax.disable_jit(False):  # A kernel has no eager form, even while a user debugs.
        return function(*operands, **static)


def _plain(kinds: Sequence) -> list[ShapedArray]:
    return [ShapedArray(kind.shape, kind.dtype) for kind in kinds]


def _lower(
    function: Callable, context: mlir.LoweringRuleContext, *operands: ir.Value, **static: object
) -> Sequence:
    # The function sees one device's arrays, so it need not know of a `shard_map`.
    plain = context.replace(avals_in=_plain(context.avals_in), avals_out=_plain(context.avals_out))
    return mlir.lower_fun(function)(plain, *operands, **static)


def _is_portable(context: mlir.LoweringRuleContext) -> bool:
    """Whether the code is exported for use elsewhere, where nothing native can be relied on."""
    return context.module_context.lowering_parameters.for_export and not exports_native_calls.get()


def call_library(
    context: mlir.LoweringRuleContext, *operands: ir.Value, target: str, **attributes: np.int64
) -> Sequence:
    """Lower a call of XLA's foreign function interface."""
    lower = jax.ffi.ffi_lowering(target)
    results: Sequence = lower(context, *operands, **attributes)
    # JAX passes these in an unofficial attribute, which XLA now and then drops from a call.
    # StableHLO's own form survives.
    stored = results[0].owner.attributes
    if "mhlo.backend_config" in stored:
        stored["backend_config"] = stored["mhlo.backend_config"]
        stored["api_version"] = mlir.ir_attribute(np.int32(4))
        del stored["mhlo.backend_config"]
    return results


class Kernel:
    """Call it with `needed`, then floating arrays, for one member of a batch.

    Results are unspecified where `needed` is false, which lets any form skip the work.

    Args:
        twin: the JAX form. Its name, less any leading underscore, is the native kernels'.
        signature: the shapes and options of all forms.
    """

    def __init__(self, twin: Callable[..., Sequence[Array]], signature: Signature) -> None:
        self.name, self.twin = twin.__name__.lstrip("_"), full_precision(twin)
        self.signature = signature
        self._primitive = primitive = Primitive(f"zonojax_{self.name}")
        primitive.multiple_results = True
        compiled = jax.jit(primitive.bind, static_argnames=("depth", "keywords"))
        primitive.def_impl(functools.partial(_always_compiled, compiled))
        primitive.def_abstract_eval(self._results)
        batching.primitive_batchers[primitive] = self._batch
        ad.primitive_jvps[primitive] = self._differentiate
        mlir.register_lowering(primitive, self._lower_twin)
        mlir.register_lowering(primitive, self._lower_for_cpu, platform="cpu")
        mlir.register_lowering(primitive, self._lower_for_cuda, platform="cuda")

    def __call__(self, needed: Needed, *arrays: Any, **keywords: Hashable) -> Any:
        """All forms get the signature's options. Any other keyword is for the twin alone."""
        keywords = {**self.signature.options, **keywords}
        inspect.signature(self.twin).bind(needed, *arrays, **keywords)
        dtype = jnp.result_type(*arrays, float)
        # An empty operand is made afresh, so that XLA can see which calls are the same.
        cast = [jnp.asarray(a, dtype) if a.size else jnp.zeros(a.shape, dtype) for a in arrays]
        needed = jnp.asarray(needed, bool)
        if needed.ndim:
            raise InputError(f"needed has shape {needed.shape}. Give one truth value.")
        results = self._primitive.bind(needed, *cast, depth=0, keywords=tuple(keywords.items()))
        return results[0] if len(results) == 1 else tuple(results)

    def _options(self, keywords: tuple) -> dict[str, int]:
        return {name: int(value) for name, value in keywords if name in self.signature.options}

    def cuda_form(
        self, dtype: DTypeLike, shapes: Sequence[Shape], options: Mapping[str, int]
    ) -> Form:
        """The CUDA form for one member's arguments of these shapes."""
        options = {name: int(own) for name, own in {**self.signature.options, **options}.items()}
        sizes = tuple(self.signature.sizes(shapes, options).items())
        results = tuple(self.signature.result_shapes(shapes, options))
        return Form(self.name, np.dtype(dtype).name, sizes, tuple(shapes), results)

    # Below, each operand has `depth` leading axes of the batch, of length 1 where it is shared.

    def _results(self, *operands: ShapedArray, depth: int, keywords: tuple) -> list[ShapedArray]:
        batch = np.broadcast_shapes(*(operand.shape[:depth] for operand in operands))
        given = [operand.shape[depth:] for operand in operands[1:]]
        shapes = self.signature.result_shapes(given, self._options(keywords))
        kinds = [ShapedArray((*batch, *shape), operands[1].dtype) for shape in shapes]
        like = max(operands, key=lambda operand: len(varying_axes(operand)))
        if not varying_axes(like):
            return kinds
        whole = like.sharding.update(spec=jax.sharding.PartitionSpec())
        return [like.update(shape=kind.shape, dtype=kind.dtype, sharding=whole) for kind in kinds]

    def _batch(self, operands: Sequence, axes: Sequence, *, depth: int, keywords: tuple) -> tuple:
        in_front = [
            jnp.expand_dims(operand, 0) if axis is None else jnp.moveaxis(operand, axis, 0)
            for operand, axis in zip(operands, axes)
        ]
        results = self._primitive.bind(*in_front, depth=depth + 1, keywords=keywords)
        return results, [0] * len(results)

    def _batched_twin(self, *operands: Array, depth: int, keywords: tuple) -> list:
        kinds = self._results(*_plain(operands), depth=depth, keywords=keywords)
        if not any(kind.size for kind in kinds):
            return [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]
        if depth == 0:
            return list(self.twin(*operands, **dict(keywords)))
        inner = functools.partial(self._batched_twin, depth=depth - 1, keywords=keywords)
        axes = [None if len(operand) == 1 else 0 for operand in operands]
        squeezed = [operand[0] if len(operand) == 1 else operand for operand in operands]
        return jax.vmap(inner, tuple(axes), axis_size=kinds[0].shape[0])(*squeezed)

    def _differentiate(
        self, primals: Sequence, tangents: Sequence, *, depth: int, keywords: tuple
    ) -> tuple:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

        def of_moving(*values: Array) -> list[Array]:
            operands = dict(enumerate(primals)) | dict(zip(moving, values))
            return self._batched_twin(*operands.values(), depth=depth, keywords=keywords)

        return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])

    def _lower_twin(
        self, context: mlir.LoweringRuleContext, *operands: ir.Value, **static: object
    ) -> Sequence:
        return _lower(self._batched_twin, context, *operands, **static)

    def _lower_for_cuda(
        self, context: mlir.LoweringRuleContext, *operands: ir.Value, depth: int, keywords: tuple
    ) -> Sequence:
        shapes = [kind.shape for kind in _plain(context.avals_in[1:])]
        results = _plain(context.avals_out)
        program = None
        if (
            not _is_portable(context)
            and results[0].size
            and can_index([*shapes, *(kind.shape for kind in results)])
        ):
            own = [shape[depth:] for shape in shapes]
            program = CUDA.program(self.cuda_form(results[0].dtype, own, self._options(keywords)))
        if program is None:
            return self._lower_twin(context, *operands, depth=depth, keywords=keywords)
        return _lower(functools.partial(launch, program), context, *operands)

    def _lower_for_cpu(
        self, context: mlir.LoweringRuleContext, *operands: ir.Value, depth: int, keywords: tuple
    ) -> Sequence:
        usual_type = _plain(context.avals_out)[0].dtype in (np.float32, np.float64)
        if library().handle is None or not usual_type or _is_portable(context):
            return self._lower_twin(context, *operands, depth=depth, keywords=keywords)
        numbers = {"depth": depth, **self._options(keywords)}
        attributes = {name: np.int64(number) for name, number in numbers.items()}
        return call_library(context, *operands, target=self._primitive.name, **attributes)
