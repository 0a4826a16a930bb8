"""Plants from continuous time, and from python-control and SciPy."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from zonojax.errors import InputError, inside
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.plant import Mode, Plant, Signal

Matrix = Float[np.ndarray, "rows columns"]
_SLICES = 256


def _slice_integrals(A: Matrix, sample_time: float) -> Float[np.ndarray, "slices n n"]:
    """The integral of exp(As) over each of many equal slices of a sample."""
    n = len(A)
    both = scipy.linalg.expm(
        np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * sample_time / _SLICES
    )
    integrals = [both[:n, n:]]
    while len(integrals) < _SLICES:
        integrals.append(both[:n, :n] @ integrals[-1])
    return np.array(integrals)


def _wander(
    A: Matrix, mean: Matrix, columns: Matrix, sample_time: float
) -> Float[np.ndarray, " n"]:
    """A bound on ∫|(exp(As) - mean) columns|1 ds: what a signal adds by varying within a sample."""
    slices, step = _slice_integrals(A, sample_time), sample_time / _SLICES
    between = np.abs((slices - mean * step) @ columns).sum(axis=(0, 2))
    # Within a slice exp(As) strays from its mean by no more than its slope allows.
    starts = np.eye(len(A)) + np.cumsum(A @ slices, axis=0) - A @ slices
    growth = scipy.linalg.expm(np.abs(A) * step) - np.eye(len(A))
    within = step * (np.abs(starts).sum(axis=0) @ growth @ np.abs(columns).sum(axis=1))
    return between + within


def _box(radius: Float[np.ndarray, " n"]) -> Zonotope:
    return Zonotope(np.zeros(len(radius)), np.diag(radius)[:, radius > 0])


def _exact(interval: Any, name: str) -> Matrix:
    if interval.radius is not None:
        raise InputError(
            f"an interval on {name} cannot be sampled exactly. Give the plant in discrete time."
        )
    return interval.center


def discretise(plant: Plant, modes: Sequence[Mode], sample_time: float) -> tuple[Plant, list[Mode]]:
    """Sample a continuous-time plant and its modes, with input and gains held over a sample.

    Disturbances and fault signals may vary at will within a sample: their sets grow by what that
    can add.
    """
    if not (isinstance(sample_time, int | float) and 0 < sample_time < np.inf):
        raise InputError(f"sample_time is {sample_time!r}. Give a positive number.")
    if plant.scheduling is not None or plant.shared_noise is not None:
        raise InputError("a plant with scheduling or shared_noise must be given in discrete time.")
    A, (n, _, outputs) = _exact(plant.A, "A"), plant.sizes
    held, disturbance = _slice_integrals(A, sample_time).sum(axis=0), plant.E @ plant.disturbance
    mean, rest = held / sample_time, plant.B.center @ plant.operating_input
    wander = _wander(A, mean, disturbance.generators, sample_time)
    own, nothing = plant.disturbance, np.zeros(n)
    sampled = dataclasses.replace(
        plant,
        A=scipy.linalg.expm(A * sample_time),
        B=held @ _exact(plant.B, "B"),
        # The disturbance keeps its own entries, which now stand for its mean over a sample.
        E=np.hstack([held @ plant.E, np.eye(n)]),
        disturbance=Zonotope(
            np.r_[own.center, nothing], scipy.linalg.block_diag(own.generators, np.diag(wander))
        ),
    )

    def sample(mode: Mode) -> Mode:
        if mode.A is None and mode.B is None and mode.fault is None:
            return mode
        if mode.actual.keys() & {"A", "B", "fault"}:
            raise InputError("actual.A, actual.B and actual.fault need a plant in discrete time.")
        own = mode.intervals(plant)
        own_A = _exact(own["A"], "A")
        own_held = _slice_integrals(own_A, sample_time).sum(axis=0)
        extra, state_rows = Zonotope(np.zeros(n + outputs), []), np.eye(n + outputs)[:n]
        if mode.A is not None:
            # The same disturbance, and the same operating point, now pass through other dynamics.
            shift = (own_held - held) @ (disturbance.center - rest)
            extra += state_rows.T @ (
                _box(_wander(own_A, mean, disturbance.generators, sample_time)) + shift
            )
        if mode.fault is not None:
            effect = mode.fault.effect(n, outputs)
            flow = state_rows @ effect
            flow = own_held @ flow + _box(
                _wander(own_A, own_held / sample_time, np.asarray(flow.generators), sample_time)
            )
            # The output sees the signal at one instant and the state its mean: two unknowns.
            extra += state_rows.T @ flow + np.diag(np.arange(n + outputs) >= n) @ effect
        fault = Signal(extra, state_rows, np.eye(n + outputs)[n:])
        return dataclasses.replace(
            mode,
            A=None if mode.A is None else scipy.linalg.expm(own_A * sample_time),
            B=None if mode.A is None and mode.B is None else own_held @ _exact(own["B"], "B"),
            fault=None if mode.A is None and mode.fault is None else fault,
        )

    sampled_modes = []
    for mode in modes:
        with inside(f"mode {mode.name!r}"):
            sampled_modes.append(sample(mode))
    return sampled, sampled_modes


def from_state_space(system: Any, *, sample_time: float | None = None, **bounds: Any) -> Plant:
    """The plant of a python-control or SciPy state-space object.

    A continuous-time system is sampled every `sample_time`, as `discretise` does. `bounds` are the
    other arguments of `Plant`: `disturbance`, `noise`, `initial_set` and so on.
    """
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(
            "give a state-space object. Convert with control.ss(system) or system.to_ss()."
        )
    plant = Plant(system.A, system.B, system.C, system.D if np.any(system.D) else None, **bounds)
    if system.dt:
        if (
            sample_time is not None
            and system.dt is not True
            and not np.isclose(sample_time, system.dt)
        ):
            raise InputError(
                f"the system is already sampled every {system.dt}. Leave sample_time out."
            )
        return plant
    if sample_time is None:
        raise InputError("the system is in continuous time. Give a sample_time.")
    return discretise(plant, [], sample_time)[0]
