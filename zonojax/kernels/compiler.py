"""Options for XLA's CPU compiler. They apply only to the code that asks, and change no result."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

Options = tuple[tuple[str, Any], ...]

# The older loop emitters, whose code for small matrices is about a seventh faster.
FOR_BATCHES: Options = (("xla_cpu_use_fusion_emitters", False),)
# Code that runs for milliseconds is not worth seconds of optimisation.
FOR_ONE_TRIAL: Options = (*FOR_BATCHES, ("xla_backend_optimization_level", 0))
# A sequential schedule: handing tiny kernels between threads costs more than it saves.
FOR_ONE_STREAM: Options = (("xla_cpu_enable_concurrency_optimized_scheduler", False),)
# In jaxlib 0.10 this library crashes on arrays with as many axes as nested batches have.
FOR_MANY_AXES: Options = (("xla_cpu_experimental_ynn_fusion_type", ""),)


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except RuntimeError:
        return False
    return True


def known(options: Options) -> dict[str, Any]:
    """`compiler_options` with those that this jaxlib has: they come and go between releases."""
    return {name: value for name, value in options if _known(name, value)}


def jit_with(options: Options) -> Callable[[Callable], Callable]:
    """`equinox.filter_jit` with options, which are looked up at the first call, not on import."""

    def decorate(function: Callable) -> Callable:
        @functools.cache
        def compiled() -> Callable:
            keywords: Any = {"compiler_options": known(options)}
            return eqx.filter_jit(function, **keywords)

        return functools.wraps(function)(lambda *arguments: compiled()(*arguments))

    return decorate
