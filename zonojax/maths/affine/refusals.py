"""Refuses what cannot be enclosed, in the words that the user wrote."""

import linecache
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
from jax.extend.core import JaxprEqn

from zonojax.errors import InputError

_JAX = str(Path(jax.__file__).parent)
_LIBRARIES = (_JAX, str(Path(__file__).parents[2]))
_PACKAGES = {"numpy": "jnp.", "nn": "jax.nn.", "lax": "lax.", "scipy": "jax.scipy's "}
_OPERATORS = {
    "_getitem": "an index",
    "_astype": "astype",
    "mod": "%",
    "floor_divide": "//",
    "convert_element_type": "astype",
}


def _called(frames: list) -> str | None:
    """The outermost function of JAX that a user would know, among these frames from the inside."""
    for frame in reversed(frames):
        name = frame.function_name.rpartition(".")[2]
        parts = Path(frame.file_name).relative_to(_JAX).parts
        if name in _OPERATORS:
            return _OPERATORS[name]
        folder = parts[1] if parts[0] == "_src" else parts[0]
        is_public = not name.startswith(("_", "<")) and "<locals>" not in frame.function_name
        if folder in _PACKAGES and is_public and "ufunc_api" not in frame.file_name:
            return _PACKAGES[folder] + name
    return None


def _is_users(call: JaxprEqn) -> bool:
    """Whether a call's body is the user's own code."""
    body = call.params.get("jaxpr") or call.params.get("call_jaxpr")
    source = getattr(getattr(getattr(body, "jaxpr", body), "debug_info", None), "func_src_info", "")
    return body is None or _JAX not in (source or "")


def refusal(equations: list[JaxprEqn], problem: str = "") -> InputError:
    """The error for the last of these equations, each of which stands inside the one before."""
    equation = next((call for call in equations if not _is_users(call)), equations[-1])
    frames = list(getattr(equation.source_info.traceback, "frames", ()))
    outside = [i for i, frame in enumerate(frames) if not frame.file_name.startswith(_JAX)]
    name = str(equation.params.get("name") or equation.primitive.name).lstrip("_")
    written = _called(frames[: outside[0]] if outside else []) or _OPERATORS.get(name, name)
    place = ""
    if outside and not (frame := frames[outside[0]]).file_name.startswith(_LIBRARIES):
        line = linecache.getline(frame.file_name, frame.line_num).strip()
        place = f"\n  {Path(frame.file_name).name}, line {frame.line_num}: {line}".rstrip(": ")
    mend = problem or "Write it with the operations that the manual lists for nonlinear plants."
    return InputError(
        f"the function applies {written} to an uncertain value, and zonojax cannot enclose that. "
        f"{mend}{place}"
    )


@contextmanager
def explaining_slips() -> Iterator[None]:
    """Name the mend for plain Python or NumPy in a function that is being traced."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            "the function has an `if`, `min` or `max` on a state or an input. "
            "Use jnp.where, jnp.minimum or jnp.maximum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "the function gives a state or an input to NumPy or math. Use jax.numpy, as in jnp.sin."
        ) from error
