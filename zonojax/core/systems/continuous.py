"""Plants from continuous time, and from python-control and SciPy."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from zonojax.core.systems.arguments import agreed_time, positive_time
from zonojax.core.systems.combining import with_combinations
from zonojax.core.systems.dynamics import Flowing
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.operating_point import absolute_shift
from zonojax.core.systems.plant import Plant, Signal
from zonojax.core.systems.sampling import Discretisation
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.precision import full_precision


def _sampled_mode(plant: Plant, mode: Mode) -> Mode:
    """The mode in discrete time, which remembers where it came from."""
    is_plain = mode.A is mode.B is mode.fault is None and not mode.has_own_disturbance
    if mode.continuous is False or is_plain:
        return mode
    assert plant.sampling is not None
    flowing = Flowing.of(plant, plant.sampling, mode)
    is_exact = flowing.sampling.radii is None
    matrices: dict[str, Any] = (
        flowing.sampling.matrices() if is_exact else flowing.sampling.intervals
    )
    extra = flowing.sampled_fault()
    n, identity = plant.sizes[0], np.eye(len(extra.center))
    changes: dict[str, Any] = {}
    if mode.has_own_disturbance:
        changes = {"E": np.eye(n), "disturbance": flowing.sampled_disturbance()}
    elif mode.A is not None or not is_exact:
        # A plant that is rebuilt from the sampled matrices sees only this signal, so it must hold
        # the disturbance as the mode's own dynamics pass it on.
        own = flowing.sampled_disturbance() + -(plant.E @ plant.disturbance).center
        extra += identity[:n].T @ own
    is_absolute = mode.acts_on == "absolute" and mode.B is not None
    adds = mode.A is not None or mode.fault is not None or is_absolute
    sampled = dataclasses.replace(
        mode,
        A=None if mode.A is None else matrices["A"],
        B=None if mode.A is None and mode.B is None else matrices["B"],
        continuous=False,
        **changes,
    )
    # The signal has the exact shift of the operating point, and the sampled matrices add their own.
    if shift := absolute_shift(plant, sampled, {"A": plant.A.center, "B": plant.B.center}):
        extra += -identity[:n].T @ shift.center
    signal = Signal(extra, identity[:n], identity[n:]) if adds else None
    sampled = dataclasses.replace(sampled, fault=signal)
    return dataclasses.replace(sampled, origin=dataclasses.replace(mode, origin=sampled))


@full_precision
def discretise(plant: Plant, modes: Sequence[Mode], sample_time: float) -> tuple[Plant, list[Mode]]:
    """Sample a continuous-time plant and its modes, with input and gains held over a sample.

    Disturbances, fault signals and intervals that are not steady may vary at will within a sample,
    and a fault may start within one: the sets grow by what that can add. All numbers but the
    `sample_time` may be traced.

    Examples:
        >>> plant = zj.Plant(-1, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)  # dx/dt = -x + u
        >>> sampled, modes = zj.discretise(plant, [zj.Mode("healthy")], sample_time=1)
        >>> round(float(sampled.A.center[0, 0]), 3)
        0.368
    """
    if plant.equations is not None:
        raise InputError("a nonlinear plant is sampled by its own rates and sample_time.")
    if plant.scheduling is not None or plant.shared_noise is not None:
        raise InputError("a plant with scheduling or shared_noise must be given in discrete time.")
    nominal = Discretisation(plant.A.center, plant.B.center, plant.E, positive_time(sample_time))
    changes = nominal.with_rates(plant.A, plant.B).for_a_plant()
    # A sampled plant samples its own disturbance.
    sampled = dataclasses.replace(plant, **changes)
    sampled_modes = []
    for mode in with_combinations(plant, modes):
        with inside(f"mode {mode.name!r}"):
            sampled_modes.append(_sampled_mode(sampled, mode))
    return sampled, sampled_modes


def from_state_space(system: Any, *, sample_time: float | None = None, **bounds: Any) -> Plant:
    """The plant of a python-control or SciPy state-space object.

    A continuous-time system is sampled every `sample_time`, as `discretise` does, and so are the
    matrices of the modes that it is used with. `bounds` are the other arguments of `Plant`:
    `disturbance`, `noise`, `initial_set` and so on.

    Examples:
        >>> from scipy.signal import StateSpace
        >>> bounds = {"disturbance": 0.1, "noise": 0.1, "initial_set": 1}
        >>> plant = zj.from_state_space(StateSpace(-1, 1, 1, 0), sample_time=1, **bounds)
        >>> round(float(plant.A.center[0, 0]), 3)
        0.368
    """
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(
            "give a state-space object. Convert with control.ss(system) or system.to_ss()."
        )
    # SciPy marks continuous time by None, which for python-control means that nobody has said.
    if system.dt is None and hasattr(system, "isdtime"):
        raise InputError(
            "the system's time base is not specified. Make it with dt=0 for continuous time, or "
            "with its sample time as dt."
        )
    B = system.B if np.size(system.B) else None
    plant = Plant(system.A, B, system.C, system.D if np.any(system.D) else None, **bounds)
    if system.dt:
        step = sample_time if system.dt is True else system.dt
        complaint = "the system is already sampled every {1}. Leave sample_time out."
        agreed_time(sample_time, step, complaint)
        return dataclasses.replace(plant, sample_time=step)
    if sample_time is None:
        raise InputError("the system is in continuous time. Give a sample_time.")
    return discretise(plant, [], sample_time)[0]
