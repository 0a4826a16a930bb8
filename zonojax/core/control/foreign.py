"""Reads a controller from python-control or SciPy, in any of their linear forms.

Their own conversions to state space will not do. SciPy's takes small coefficients for zeros and
multiplies zeros and poles out, and python-control's needs Slycot for a transfer matrix.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float
from numpy.typing import ArrayLike

from zonojax.core.control.matrices import Matrices
from zonojax.core.systems.arguments import agreed_time, positive_time
from zonojax.errors import InputError
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.size_limits import check_limit

Polynomial = Float[np.ndarray, " _"]


def _improper(is_discrete: bool) -> InputError:
    if is_discrete:
        return InputError(
            "it has more zeros than poles, so it needs errors that are yet to come. Delay it, or "
            "filter its derivative: write (z - 1) / z for z - 1."
        )
    return InputError(
        "it has more zeros than poles, as a PID with a pure derivative does. Give the derivative a "
        "filter, as in kd s / (Tf s + 1), or give kp, ki, kd and kd_filter to a Controller."
    )


def _polynomial(coefficients: ArrayLike, name: str) -> Polynomial:
    return np.trim_zeros(np.asarray(as_real(coefficients, name), float).ravel(), "f")


def _of_fraction(numerator: ArrayLike, denominator: ArrayLike, is_discrete: bool) -> Matrices:
    """The controllable canonical form of one transfer function."""
    top = _polynomial(numerator, "its numerator")
    bottom = _polynomial(denominator, "its denominator")
    if not len(bottom):
        raise InputError("its denominator is 0. Give another.")
    if not len(top):
        return Matrices.static(np.zeros((1, 1)))
    if len(top) > len(bottom):
        raise _improper(is_discrete)
    # Sums of fractions leave common factors of s.
    while top[-1] == bottom[-1] == 0:
        top = top[:-1]
        bottom = bottom[:-1]
    order = len(bottom) - 1
    check_limit("states of a controller", order, "Lower its order.")
    top = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0]
    bottom = bottom / bottom[0]
    A = np.eye(order, k=-1)
    A[:1] = -bottom[1:]
    C = top[1:] - top[0] * bottom[1:]
    return Matrices(A, np.eye(order, 1), C[None], top[None, :1], np.zeros((order, 1)))


def _in_series(first: Matrices, second: Matrices) -> Matrices:
    corner = np.zeros((len(first.A), len(second.A)))
    A = np.block([[first.A, corner], [second.B @ first.C, second.A]])
    B = np.vstack([first.B, second.B @ first.D])
    C = np.hstack([second.D @ first.C, second.C])
    return Matrices(A, B, C, second.D @ first.D, np.zeros((len(A), 1)))


def _factors(roots: np.ndarray, shift: float) -> list[Polynomial]:
    """Real factors of second order, the slowest first, and perhaps a last one of first order."""
    roots = np.asarray(roots, complex)
    as_real(np.abs(roots), "its list of zeros or poles")
    is_real = np.abs(roots.imag) <= 1e-14 * np.abs(roots)
    upper = roots[~is_real & (roots.imag > 0)] - shift
    lower = roots[~is_real & (roots.imag < 0)] - shift
    is_paired = np.isclose(upper[:, None], lower.conj(), rtol=1e-6, atol=0).any(axis=1)
    if len(upper) != len(lower) or not is_paired.all():
        raise InputError("its zeros and poles must be real, or come in conjugate pairs.")
    real = sorted(roots[is_real].real - shift, key=abs)
    groups = [[root, root.conj()] for root in upper]
    groups += [real[first : first + 2] for first in range(0, len(real), 2)]
    groups.sort(key=lambda group: (-len(group), np.abs(group).sum()))
    return [np.poly(group).real for group in groups]


def _of_roots(zeros: np.ndarray, poles: np.ndarray, gain: complex, is_discrete: bool) -> Matrices:
    """Sections of second order in series, which keep the digits of the roots at any order."""
    if len(zeros) > len(poles):
        raise _improper(is_discrete)
    check_limit("states of a controller", len(poles), "Lower its order.")
    # A discrete controller's roots crowd around 1, so its sections are in z - 1.
    shift = float(is_discrete)
    fractions = itertools.zip_longest(_factors(zeros, shift), _factors(poles, shift), fillvalue=[1])
    sections = [_of_fraction(top, bottom, is_discrete) for top, bottom in fractions]
    sections.append(Matrices.static(np.asarray(as_real(gain, "its gain"), float).reshape(1, 1)))
    shifted = functools.reduce(_in_series, sections)
    return shifted._replace(A=shifted.A + shift * np.eye(len(shifted.A)))


def _side_by_side(entries: list[list[Matrices]]) -> Matrices:
    """A transfer matrix, in which each entry has states of its own."""
    count = sum(len(entry.A) for row in entries for entry in row)
    check_limit("states of a controller", count, "Give it in state-space form, with fewer.")
    D = np.block([[entry.D for entry in row] for row in entries])
    parts = zip(*(entry[:3] for row in entries for entry in row))
    A, B, C = (scipy.linalg.block_diag(*blocks) for blocks in parts)
    # An entry reads the error of its column, and adds to the input of its row.
    B = B @ np.tile(np.eye(D.shape[1]), (len(D), 1))
    C = np.repeat(np.eye(len(D)), D.shape[1], axis=1) @ C
    return Matrices(A, B, C, D, np.zeros((count, len(D))))


def _state_space(system: Any) -> tuple[np.ndarray, ...]:
    """A, B, C and D. A state-space system keeps its own, so that a `B_applied` fits them."""
    is_discrete = bool(system.dt)
    if hasattr(system, "A"):
        return system.A, system.B, system.C, system.D
    if hasattr(system, "num"):
        if hasattr(system, "isdtime"):
            fractions = [list(zip(*row)) for row in zip(system.num, system.den)]
        else:
            fractions = [[(top, system.den)] for top in np.atleast_2d(system.num)]
        entries = [[_of_fraction(*entry, is_discrete) for entry in row] for row in fractions]
    elif hasattr(system, "gain"):
        rows = np.atleast_2d(system.zeros)
        gains = np.broadcast_to(system.gain, len(rows))
        entries = [[_of_roots(own, system.poles, k, is_discrete)] for own, k in zip(rows, gains)]
    else:
        raise InputError(
            f"a {type(system).__name__} has no matrices and no transfer function. Give a linear "
            "system, or write it in jax.numpy as Controller(function=...)."
        )
    return _side_by_side(entries)[:4]


def _time_base(system: Any, has_state: bool, more: Mapping[str, Any]) -> dict[str, Any]:
    """`continuous` and `sample_time`, as far as the system has them. `more` must agree."""
    # SciPy marks continuous time by None, which for python-control means that nobody has said.
    if system.dt is None and hasattr(system, "isdtime"):
        if has_state and "continuous" not in more:
            raise InputError("its time base is not specified. Give it dt=0, or its sample time.")
        return {}
    is_continuous = not system.dt
    if has_state and more.get("continuous", is_continuous) != is_continuous:
        kind = "continuous" if is_continuous else "discrete"
        raise InputError(f"the system is in {kind} time. Leave continuous out.")
    if is_continuous or system.dt is True:
        return {"continuous": is_continuous}
    own = positive_time(system.dt)
    complaint = "sample_time is {}, but the system is already sampled every {}. Sample it again."
    agreed_time(more.get("sample_time"), own, complaint)
    return {"continuous": False, "sample_time": own}


def arguments_of_system(system: Any, more: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of the `Controller` that is this system, with `more` of them."""
    A, B, C, D = _state_space(system)
    has_state = bool(np.size(A))
    matrices = {"A": A, "B": B, "C": C, "D": D} if has_state else {"D": D}
    return {**matrices, **more, **_time_base(system, has_state, more)}
