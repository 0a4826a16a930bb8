"""What tuned inputs and gains must keep to, in every cell of a study."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from zonojax.core.diagnosis.inputs import InputSequence
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.gains.base import FixedGain
from zonojax.core.gains.safeguard import Contraction
from zonojax.core.gains.steady_state import contraction
from zonojax.core.observers.predictor import Predictor
from zonojax.core.systems.nominal import Nominal
from zonojax.errors import InfeasibleError, InputError
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.numerics.pytrees import as_bytes, stack, take
from zonojax.maths.sets.input_sets import Ball, InputSet
from zonojax.studies.trials.study import Study

_UNLIKE = 30


def _has_fixed_gain(method: Method) -> bool:
    return isinstance(method.observer, Predictor) and isinstance(method.observer.gain, FixedGain)


def with_gain_for_each_mode(method: Any, modes: int) -> Method:
    """The method, with a copy of any single fixed gain for each mode, whose stability differs."""
    if not _has_fixed_gain(method) or method.observer.gain.gains.ndim != 2:
        return method
    gains = np.tile(np.asarray(method.observer.gain.gains), (modes, 1, 1))
    return eqx.tree_at(lambda own: own.observer.gain.gains, method, gains)


class Constraints(eqx.Module):
    """What tuned parts must keep to: inputs stay in their set, and fixed gains stay stable."""

    inputs: InputSet | None
    stability: Contraction | None

    @classmethod
    def of(cls, study: Study, method: Method) -> "Constraints":
        """The constraints that hold this method's parts in every cell of the study."""
        problems = [scenario.problem for scenario in study.scenarios]
        inputs = stability = None
        if isinstance(method.input_rule, InputSequence):
            inputs = _innermost([problem.admissible_inputs() for problem in problems])
        if _has_fixed_gain(method):
            distinct = {
                as_bytes((p.models.A, p.models.C, p.models.sensor_gain, p.models.scheduling)): p
                for p in problems
            }
            units = _state_units(problems[0])
            by_mode = [
                [Contraction.of(p.model(mode), units=units) for p in distinct.values()]
                for mode in range(len(problems[0].names))
            ]
            stability = stack([_admitting_open_loop(_common(found), units) for found in by_mode])
        return cls(inputs, stability)

    def _drawn_back(self, gains: Array) -> Array:
        """The gain of each mode and step, drawn towards the Kalman gain until it is stable."""
        if gains.ndim == 4:
            return jax.vmap(self._drawn_back, 1, 1)(gains)
        return jax.vmap(lambda own, gain: own.blend(own.anchor, gain))(self.stability, gains)

    def impose(self, method: Method) -> Method:
        """The method with its inputs projected, and its gains drawn towards the Kalman gain."""
        if self.inputs is not None:
            method = eqx.tree_at(
                lambda m: m.input_rule.inputs, method, replace_fn=jax.vmap(self.inputs.project)
            )
        if self.stability is not None:
            gains = self._drawn_back(method.observer.gain.gains)  # type: ignore[attr-defined]
            method = eqx.tree_at(lambda m: m.observer.gain.gains, method, gains)
        return method

    def check(self, method: Any) -> None:
        """Confirm the stability of the tuned gains, in NumPy."""
        if self.stability is None:
            return
        for mode, gains in enumerate(method.observer.gain.gains):
            A, C, T, bound, _ = jax.tree.leaves(take(self.stability, mode))
            closed = A - np.reshape(gains, (-1, 1, *gains.shape[-2:])) @ C
            rate = np.linalg.norm(T @ closed @ np.linalg.inv(T), 2, axis=(-2, -1)).max()
            if not rate <= bound + 1e-9 < 1:
                raise InfeasibleError(
                    "no fixed gain was found that is stable in every cell. Tune without gains."
                )


def _common(conditions: list[Contraction]) -> Contraction:
    """The first cell's norm, at the corners of all cells."""
    corners = tuple(
        np.concatenate([getattr(condition, name) for condition in conditions]) for name in "AC"
    )
    return eqx.tree_at(lambda condition: (condition.A, condition.C), conditions[0], corners)


def _state_units(problem: Problem) -> np.ndarray | None:
    """The states' sizes, if they are too unlike for one plain norm."""
    sizes = Nominal.of(problem.model(0)).scales()[0]
    return sizes if sizes.max() > _UNLIKE * sizes.min() else None


def _admitting_open_loop(condition: Any, units: np.ndarray | None) -> Contraction:
    """The condition in a norm in which no gain at all contracts too, if one is found.

    Low gains see lasting faults best, and the Kalman gain's own norm often forbids them.
    """
    A, C = condition.A, condition.C
    if not spectral_radius(A[0]) < 1:
        return condition
    ends = np.concatenate([A, A - condition.anchor @ C])
    open_loop, closed = (T.T @ T for T in (contraction(A[0], units)[0], condition.coordinates))
    for share in (0, 0.5, 0.9):
        T = np.linalg.cholesky((1 - share) * open_loop + share * closed).T
        rate = np.linalg.norm(T @ ends @ np.linalg.inv(T), 2, axis=(1, 2)).max()
        if rate < 1 - 1e-4:
            return dataclasses.replace(condition, coordinates=T, bound=np.array((1 + rate) / 2))
    return condition


def _innermost(sets: list[InputSet]) -> InputSet:
    """The input set that lies in all the others."""
    sets = list({as_bytes(inputs): inputs for inputs in sets}.values())
    inner = min(sets, key=lambda inputs: float(inputs.radius))
    for outer in sets:
        if isinstance(inner, Ball):
            offset = np.linalg.norm(inner.center - outer.center)
            within = bool(offset + inner.radius <= outer.radius)
        else:
            within = all(map(outer.holds, inner.vertices))
        if not within:
            raise InputError(
                "no cell's input set lies in all the others. "
                "Tune without inputs, or on part of the grid."
            )
    return inner
