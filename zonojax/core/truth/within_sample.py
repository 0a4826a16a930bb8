"""The true step of a continuous plant whose fault is partly there, or changes within the sample.

The step has two parts. The fault has this sample's share in the first, and the next sample's in the
second, which lasts for the `lead`. The disturbance and the fault's signal are held over both.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.core.systems.dynamics import Flowing
from zonojax.core.systems.model import Model
from zonojax.core.systems.simulation import Draws, Realisation
from zonojax.core.systems.traced_flow import flow_of
from zonojax.maths.numerics.linear_algebra import matvec
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import namespace, stack
from zonojax.size_limits import check_limit

# What a fault does between one sample and the next: the index of its `Step`.
STAYS, RISES, ENDS = range(3)


class Step(NamedTuple):
    """x⁺ = A x + B (g u) + B_late (g' u) + drive (1, ξ), for each part's gains and the draws ξ."""

    A: Float[Array, "*table n n"]
    B: Float[Array, "*table n inputs"]
    B_late: Float[Array, "*table n inputs"]
    drive: Float[Array, "*table n signals"]

    def next_state(
        self, now: Realisation, late: Realisation, draws: Draws, x: Array, u: Array
    ) -> Float[Array, " n"]:
        """The state after this step."""
        drawn = [draws[name] for name in ("disturbance", "shared", "rate") if name in draws]
        signals = jnp.concatenate([jnp.ones(1, x.dtype), *drawn])
        driven = matvec(self.B, now.gains[0] * u) + matvec(self.B_late, late.gains[0] * u)
        return matvec(self.A, x) + driven + matvec(self.drive, signals)


def _rates(mode: Flowing, truths: Model) -> Float[np.ndarray, "n n+inputs+signals"]:
    """dx/dt by x, g u, 1 and the draws. The first draws of a sampled signal are its own."""
    A, B = mode.sampling.A, mode.sampling.B
    fault = np.eye(len(A), len(mode.fault.center)) @ mode.fault
    constant = mode.disturbance.center + fault.center - B @ truths.operating_input[0]  # type: ignore[index]
    blocks = [A, B, constant[:, None]]
    for own, sampled in (mode.disturbance, truths.disturbance), (fault, truths.shared):
        unused = sampled.generators.shape[-1] - own.generators.shape[1]
        blocks.append(namespace(own).pad(own.generators, ((0, 0), (0, unused))))
    return namespace(blocks).hstack(blocks)


def _held(rates: np.ndarray, inputs: int, span: float) -> Step:
    """The step under rates that do not change."""
    A, B, drive = namespace(rates).split(rates, [len(rates), len(rates) + inputs], axis=1)
    flow = flow_of(A, span)
    return Step(flow.at[-1], flow.held @ B, 0 * B, flow.held @ drive)


def _joined(first: Step, last: Step) -> Step:
    return Step(last.A @ first.A, last.A @ first.B, last.B, last.A @ first.drive + last.drive)


@full_precision
def step_table(
    first: Flowing,
    mode: Flowing,
    ramp: float,
    levels: int,
    leads: Sequence[float],
    truths: Model,
    has_waveforms: bool = False,
) -> Step:
    """The steps by level, by what the fault does, and by lead. Its share is level / ramp."""
    span = first.sampling.sample_time
    inputs = truths.sizes[1]
    healthy = _rates(first, truths)
    faulty = _rates(mode, truths)
    xp = namespace(healthy, faulty)
    if has_waveforms:  # Their offset of dx/dt follows the draws.
        healthy = xp.pad(healthy, ((0, 0), (0, len(healthy))))
        faulty = xp.c_[faulty, np.eye(len(faulty))]
    kinds = (STAYS, RISES, ENDS) if len(leads) else (STAYS,)
    numbers = levels * len(kinds) * max(1, len(leads)) * healthy.size
    check_limit("numbers in a study's tables", numbers, "Use a shorter ramp, or fewer leads.")

    def part(level: Any, share_of_sample: float) -> Step:
        share = xp.minimum(level / ramp, 1)
        return _held((1 - share) * healthy + share * faulty, inputs, share_of_sample * span)

    def by_lead(level: Any, kind: int) -> Step:
        if kind == STAYS:
            return stack([part(level, 1)] * max(1, len(leads)))
        late = level + 1 if kind == RISES else 0
        return stack([_joined(part(level, 1 - lead), part(late, lead)) for lead in leads])

    def by_kind(level: Any) -> Step:
        return stack([by_lead(level, kind) for kind in kinds])

    if xp is np:
        return stack([by_kind(level) for level in range(levels)])
    return jax.vmap(by_kind)(jnp.arange(levels))


def in_two_parts(
    now: Realisation, late: Realisation, lead: Float[Array, ""], x: Array, u: Array
) -> Float[Array, " n"]:
    """The next state of a plant that is simulated by its rates."""

    def follow(plant: Realisation, share: Array, x: Array) -> Array:
        if plant.span is not None:
            return plant._replace(span=share * plant.span).next_state(x, u)
        assert plant.maps is not None and plant.maps.sample_time is not None
        maps = dataclasses.replace(plant.maps, sample_time=share * plant.maps.sample_time)
        return plant._replace(maps=maps, disturbance=share * plant.disturbance).next_state(x, u)

    between = follow(now, 1 - lead, x)
    return jnp.where(lead > 0, follow(late, jnp.where(lead > 0, lead, 1), between), between)
