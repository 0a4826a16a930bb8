"""A kernel is one operation with two forms: native code for CPUs, and its twin in JAX.

The form is chosen when code is lowered for a device, so a traced function suits every device.
Gradients and exported code take the twin.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from zonojax.kernels.arithmetic import full_precision
from zonojax.kernels.native.library import library

Shape = tuple[int, ...]
Needed = Bool[Array, ""] | bool

_exports_native = ContextVar("exports_native", default=False)


@contextmanager
def exporting_native_calls() -> Iterator[None]:
    """Keep the native form in code that is exported in this block, for this installation alone."""
    token = _exports_native.set(True)
    try:
        yield
    finally:
        _exports_native.reset(token)


def _always_compiled(function: Callable, *operands: Any, **static: Any) -> Any:
    with jax.disable_jit(False):  # A kernel has no eager form, even while a user debugs.
        return function(*operands, **static)


class Kernel:
    """Call it with `needed`, then floating arrays, for one member of a batch.

    Results are unspecified where `needed` is false, which lets either form skip the work.

    Args:
        twin: the JAX form. Its name, less any leading underscore, is the C++ kernel's.
        shapes: the results' shapes, from `option` and the arrays' shapes.
    """

    def __init__(self, twin: Callable[..., Any], shapes: Callable[..., Sequence[Shape]]) -> None:
        self.name, self.twin, self._shapes = twin.__name__.lstrip("_"), full_precision(twin), shapes
        self._primitive = primitive = Primitive(f"zonojax_{self.name}")
        primitive.multiple_results = True
        compiled = jax.jit(primitive.bind, static_argnames=("depth", "option", "settings"))
        primitive.def_impl(functools.partial(_always_compiled, compiled))
        primitive.def_abstract_eval(self._results)
        batching.primitive_batchers[primitive] = self._batch
        ad.primitive_jvps[primitive] = self._differentiate
        mlir.register_lowering(primitive, mlir.lower_fun(self._batched_twin))
        mlir.register_lowering(primitive, self._lower_for_cpu, platform="cpu")

    def __call__(self, needed: Needed, *arrays: Any, option: int = 0, **settings: Any) -> Any:
        """Both forms get the whole number `option`; only the twin gets `settings`."""
        dtype = jnp.result_type(*arrays, float)
        # An empty operand is made afresh, so that XLA can see which calls are the same.
        cast = [jnp.asarray(a, dtype) if a.size else jnp.zeros(a.shape, dtype) for a in arrays]
        operands = [jnp.asarray(needed, bool), *cast]
        if library().handle is None or dtype not in (np.float32, np.float64):
            results = self.twin(*operands, option=option, **settings)
        else:
            static = {"depth": 0, "option": int(option), "settings": tuple(settings.items())}
            results = self._primitive.bind(*operands, **static)
        return results[0] if len(results) == 1 else tuple(results)

    # Below, each operand has `depth` leading axes of the batch, of length 1 where it is shared.

    def _results(self, *operands: Any, depth: int, option: int, settings: tuple) -> list[Any]:
        batch = np.broadcast_shapes(*(operand.shape[:depth] for operand in operands))
        shapes = self._shapes(option, *(operand.shape[depth:] for operand in operands[1:]))
        return [jax.core.ShapedArray((*batch, *shape), operands[1].dtype) for shape in shapes]

    def _batch(self, operands: Sequence, axes: Sequence, *, depth: int, **static: Any) -> tuple:
        in_front = [
            jnp.expand_dims(operand, 0) if axis is None else jnp.moveaxis(operand, axis, 0)
            for operand, axis in zip(operands, axes)
        ]
        results = self._primitive.bind(*in_front, depth=depth + 1, **static)
        return results, [0] * len(results)

    def _batched_twin(self, *operands: Array, depth: int, option: int, settings: tuple) -> list:
        if depth == 0:
            return list(self.twin(*operands, option=option, **dict(settings)))
        inner = functools.partial(
            self._batched_twin, depth=depth - 1, option=option, settings=settings
        )
        (size,) = np.broadcast_shapes(*(operand.shape[:1] for operand in operands))
        axes = [None if len(operand) == 1 else 0 for operand in operands]
        squeezed = [operand[0] if len(operand) == 1 else operand for operand in operands]
        return jax.vmap(inner, tuple(axes), axis_size=size)(*squeezed)

    def _differentiate(self, primals: Sequence, tangents: Sequence, **static: Any) -> tuple:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

        def of_moving(*values: Array) -> list[Array]:
            operands = dict(enumerate(primals)) | dict(zip(moving, values))
            return self._batched_twin(*operands.values(), **static)

        return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])

    def _lower_for_cpu(self, context: Any, *operands: Any, **static: Any) -> Any:
        if context.module_context.lowering_parameters.for_export and not _exports_native.get():
            return mlir.lower_fun(self._batched_twin)(context, *operands, **static)
        attributes = {name: np.int64(static[name]) for name in ("depth", "option")}
        results: Any = jax.ffi.ffi_lowering(self._primitive.name)(context, *operands, **attributes)
        # JAX passes these in an unofficial attribute, which XLA now and then drops from a call
        # with an empty operand. StableHLO's own form survives.
        stored = results[0].owner.attributes
        if "mhlo.backend_config" in stored:
            stored["backend_config"] = stored["mhlo.backend_config"]
            stored["api_version"] = mlir.ir_attribute(np.int32(4))
            del stored["mhlo.backend_config"]
        return results
