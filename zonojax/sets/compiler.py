"""Options for XLA's CPU compiler. They apply only to the code that asks, and change no result."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

# The older loop emitters, whose code for small matrices is about a seventh faster.
FOR_BATCHES = ("xla_cpu_use_fusion_emitters", False)
# A sequential schedule: handing tiny kernels between threads costs more than it saves.
FOR_ONE_STREAM = ("xla_cpu_enable_concurrency_optimized_scheduler", False)
# In jaxlib 0.10 this library crashes on arrays with as many axes as nested batches have.
FOR_MANY_AXES = ("xla_cpu_experimental_ynn_fusion_type", "")


@functools.cache
def options(name: str, value: Any) -> dict[str, Any] | None:
    """`compiler_options` with this option, or None if this jaxlib lacks it: they come and go."""
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except RuntimeError:
        return None
    return {name: value}


def jit_with(option: tuple[str, Any]) -> Callable[[Callable], Callable]:
    """`equinox.filter_jit` with an option, which is looked up at the first call, not on import."""

    def decorate(function: Callable) -> Callable:
        @functools.cache
        def compiled() -> Callable:
            keywords: Any = {"compiler_options": options(*option)}
            return eqx.filter_jit(function, **keywords)

        return functools.wraps(function)(lambda *arguments: compiled()(*arguments))

    return decorate
