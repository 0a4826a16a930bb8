"""Checks on the matrices, sets and times by which users describe plants and modes."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from zonojax.errors import InputError, inside
from zonojax.maths.numerics.pytrees import T, is_traced, require_values
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit


def in_float64(tree: T) -> T:
    """JAX and float32 arrays as NumPy's float64, so that they mix. Traced arrays stay."""

    def converted(leaf: object) -> object:
        concrete = eqx.is_inexact_array(leaf) and not isinstance(leaf, jax.core.Tracer)
        return np.asarray(leaf, float) if concrete else leaf

    return jax.tree.map(converted, tree)


def shaped(values: object, name: str, *shape: int | None) -> Any:
    """`values` as an array of this shape, in which None is any size.

    A number stands for a 1×1 matrix, and a list for the only row or column that fits.
    """
    array = as_real(values, name)
    if array.dtype != float or isinstance(array, jax.Array):
        array = as_real(in_float64(array), name)
    given = array.shape
    if array.ndim == 0:
        array = array.reshape((1,) * len(shape))
    elif array.ndim == 1 and len(shape) == 2:
        is_row = shape[0] == 1 or (shape[0] is None and shape[1] == len(array))
        array = array[None] if is_row else array[:, None]
    elif array.ndim == 2 and len(shape) == 1 and 1 in given:
        array = array.ravel()
    fits = array.ndim == len(shape) and all(s in (None, n) for s, n in zip(shape, array.shape))
    if not fits or (array.size == 0 and 0 not in shape):
        units = ("matrices", "rows", "columns")[-len(shape) :] if len(shape) > 1 else ("numbers",)
        wanted = " and ".join(f"{n} {unit}" for n, unit in zip(shape, units) if n is not None)
        found = "×".join(map(str, given)) or "1"
        raise InputError(
            f"{name} has size {found}. Give {wanted or 'a matrix, as a list of rows'}."
        )
    return array


def as_interval(values: object, name: str, *shape: int | None) -> Interval:
    if not isinstance(values, Interval):
        return Interval(shaped(values, name, *shape))
    center = shaped(values.center, name, *shape)
    radius = None if values.radius is None else in_float64(values.radius).reshape(center.shape)
    return Interval(center, radius)


def radius_of(interval: Interval) -> Any:
    """Its radius, or zeros that are known to be zeros even if its centre is traced."""
    return np.zeros(interval.center.shape) if interval.radius is None else interval.radius


def as_zonotope(bounds: object, name: str, size: int | None, reason: str = "") -> Zonotope:
    is_number = np.isscalar(bounds) or getattr(bounds, "shape", None) == ()
    if size is not None and is_number and not isinstance(bounds, str):
        with inside(name):
            bounds = Zonotope.box(np.ones(size) * shaped(bounds, "radius", 1))
    if not isinstance(bounds, Zonotope):
        raise InputError(f"{name} must be a Zonotope, such as Zonotope.box([0.1, 0.1]).")
    if size not in (None, len(bounds.center)):
        raise InputError(f"{name} has {len(bounds.center)} entries. Give {size}, {reason}.")
    check_limit("generators", bounds.generators.shape[1], f"Reduce {name}.")
    return in_float64(bounds)


def positive_time(sample_time: object) -> float:
    """The sample time, if it is one."""
    require_values("sample_time", sample_time)
    step = np.asarray(sample_time)
    if step.ndim or step.dtype.kind not in "fiu" or not 0 < step < np.inf:
        raise InputError(f"sample_time is {sample_time!r}. Give a positive number.")
    # A float32 stands for the decimal number that it prints as.
    return float(str(step))


def agreed_time(given: float | None, known: float | None, complaint: str) -> float | None:
    """The sample time, if either has one. Where both do and differ, they fill the `complaint`."""
    if given is None:
        return known
    given = positive_time(given)
    if known is not None and not math.isclose(given, known, rel_tol=1e-6):
        raise InputError(complaint.format(f"{given:.7g}", f"{known:.7g}"))
    return given


def holds(bounds: Zonotope, point: Float[Array, " n"]) -> bool:
    """`bounds.contains(point)`, without compiling a solver in the usual cases."""
    if is_traced(bounds, point):
        return True
    offset, generators = np.asarray(point - bounds.center), np.asarray(bounds.generators)
    coefficients = np.linalg.lstsq(generators, offset)[0]
    exact = np.allclose(generators @ coefficients, offset, rtol=1e-15, atol=0)
    return (exact and np.abs(coefficients).max(initial=0) <= 1) or bool(bounds.contains(point))


def is_within(value: Array, bounds: Interval) -> bool:
    room = bounds.spread + 1e-15 * bounds.magnitude
    return is_traced(value, bounds) or bool(np.all(abs(value - bounds.center) <= room))
