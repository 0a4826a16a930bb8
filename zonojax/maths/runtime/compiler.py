"""Options for XLA's compiler. They apply only to the code that asks."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from zonojax.maths.runtime import cache
from zonojax.maths.runtime.devices import kernel_path, on_cpu, usable_cores

Options = tuple[tuple[str, object], ...]
_LEVEL, _PASSES_OFF = "xla_backend_optimization_level", "xla_disable_hlo_passes"
_PIECES = "xla_cpu_parallel_codegen_split_count"
_FAST_PRESET = ("xla_cpu_opt_preset", "CPU_OPT_PRESET_FAST_COMPILE")

# In jaxlib 0.10 this library crashes on arrays with as many axes as nested batches have. It is also
# slower on small matrices than XLA's own loops.
FOR_MANY_AXES: Options = (("xla_cpu_experimental_ynn_fusion_type", ""),)
# The older loop emitters, whose code for small matrices is about a seventh faster. Optimising more
# doubles the time to compile, and gains next to nothing around the native kernels.
FOR_BATCHES: Options = (
    *FOR_MANY_AXES,
    ("xla_cpu_use_fusion_emitters", False),
    (_LEVEL, 1),
    # XLA would cut a program into 32 pieces for as many cores, and each has a fixed cost.
    (_PIECES, min(32, usable_cores())),
)
# Code that runs for milliseconds is not worth seconds of optimisation.
FOR_ONE_TRIAL: Options = (*FOR_BATCHES, (_LEVEL, 0), _FAST_PRESET)
# With constants left inside the loop, an input rule's kernel calls merge with the observer's.
FOR_STUDIES: Options = (*FOR_BATCHES, (_PASSES_OFF, "while-loop-invariant-code-motion"))
# A sequential schedule: handing tiny kernels between threads costs more than it saves.
FOR_ONE_STREAM: Options = (*FOR_BATCHES, ("xla_cpu_enable_concurrency_optimized_scheduler", False))
# With ZONOJAX_COMPILE=quick, for the tests. It takes a third of the time, and its code is slower.
_QUICKLY: Options = ((_LEVEL, 0), _FAST_PRESET, (_PIECES, 1))
FOR_GPUS: Options = (
    # cuBLAS pads a small product to a large tile, and nothing fuses with its call.
    ("xla_gpu_gemm_rewrite_size_threshold", 4096),
    # For some thin float64 products Triton finds no tiling, and the compilation fails.
    ("xla_gpu_enable_triton_gemm", False),
)


@functools.cache
def _known(options: Options) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))  # type: ignore[arg-type]
    except (RuntimeError, TypeError, ValueError):
        return False
    return True


def _is_quick() -> bool:
    return os.environ.get("ZONOJAX_COMPILE") == "quick"


def known(options: Options) -> dict[str, object]:
    """`compiler_options` with those that this jaxlib has: they come and go between releases."""
    chosen = dict(options if on_cpu() else FOR_GPUS)
    if kernel_path() == "jax":  # Here XLA's own code does the heavy work.
        chosen.pop(_PASSES_OFF, None)
        if chosen.get(_LEVEL) == 1:
            del chosen[_LEVEL]
    if _is_quick() and on_cpu():
        chosen |= _QUICKLY
    if _known(tuple(chosen.items())):
        return chosen
    return {name: value for name, value in chosen.items() if _known(((name, value),))}


def jit_with(options: Options, stored: bool = False) -> Callable[[Callable], Callable]:
    """`equinox.filter_jit` with options, which are looked up at the first call, not on import.

    The command keeps the program of a `stored` function on disk.
    """

    def decorate(function: Callable) -> Callable:
        # Threads that came together would each get a function of their own, and compile it again.
        choosing = threading.Lock()

        @functools.cache
        def compiled(through_cache: bool, for_cpu: bool, _kernels: str, _quickly: bool) -> Callable:
            if through_cache:
                return cache.Stored(function, known(options))
            keywords: dict[str, Any] = {"compiler_options": known(options)}
            # A new function is lowered anew, as it must be once a GPU has failed a self-check.
            return eqx.filter_jit(function if for_cpu else functools.partial(function), **keywords)

        def chosen() -> Any:
            through_cache = stored and cache.is_on()
            with choosing:
                return compiled(through_cache, on_cpu(), kernel_path(), _is_quick())

        @functools.wraps(function)
        def call(*arguments: PyTree) -> PyTree:
            return chosen()(*arguments)

        call.lower = lambda *arguments: chosen().lower(*arguments)  # type: ignore[attr-defined]
        return call

    return decorate
