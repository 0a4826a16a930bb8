"""A plant's interval matrices as further noise: the Eθ of Pourasghar's (7.6), for designing gains.

It rests on an estimate of the state's size. That is no risk, since every gain is sound.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from zonojax.core.diagnosis.problem import Problem, resting_input
from zonojax.core.systems.model import Model, Sizes
from zonojax.core.systems.nominal import Nominal
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.numerics.pytrees import require_values
from zonojax.maths.sets.input_bounds import InputBounds
from zonojax.maths.sets.zonotope import Zonotope

_MOST_STEPS = 1000


def _inputs(
    problem: Problem,
) -> tuple[Float[np.ndarray, "steps inputs"], Float[np.ndarray, " inputs"]]:
    """Each step's input, and how far a method may go from it."""
    rows = np.asarray(resting_input(problem), float)[None]
    radius = np.zeros(rows.shape[1])
    if problem.given_inputs is not None:
        rows = np.asarray(problem.given_inputs)
    elif problem.input_set is not None:
        lower, upper = np.array(InputBounds.of(problem.input_set)[:2])
        rows = (lower + upper)[None] / 2
        radius = (upper - lower) / 2
    return rows.take(np.arange(min(problem.steps, _MOST_STEPS)), axis=0, mode="clip"), radius


def _largest_state(problem: Problem, inputs: np.ndarray, leeway: np.ndarray) -> np.ndarray:
    """The largest |x| that the inputs and the disturbance give the first mode's nominal plant."""
    model = problem.model(0)
    A, B, _, E, _ = Nominal.of(model)
    # An unstable plant is taken to be kept from growing.
    A = A / max(1, spectral_radius(A))
    offset = model.disturbance.center + model.shared.center[: len(A)]
    center = np.asarray(problem.initial_set.center)
    driven = np.c_[E, B * leeway]
    radius = np.zeros(len(A))
    largest = np.abs(center)
    for u in inputs:
        center = A @ center + B @ u + offset
        radius = radius + np.abs(driven).sum(axis=1)
        driven = A @ driven
        largest = np.maximum(largest, np.abs(center) + radius)
    return largest


def _widened(bounds: Zonotope, box: Sizes | int) -> Zonotope:
    columns = np.diag(box * np.ones(len(bounds.center)))
    return Zonotope(bounds.center, np.c_[bounds.generators, columns[:, columns.any(axis=0)]])


def lumped_models(problem: Problem) -> list[Model]:
    """Each mode's model, with boxes for ΔA x + ΔB u and ΔC x + ΔD u among its noises.

    All take the first mode's sizes of x and u, so that modes with the same matrices share a design.
    """
    require_values("designing a gain", problem.models)
    models = [problem.model(mode) for mode in range(len(problem.names))]
    first = models[0]
    if not any(np.any(getattr(getattr(first, name), "spread", 0)) for name in "ABCD"):
        return models
    inputs, leeway = _inputs(problem)
    x = _largest_state(problem, inputs, leeway)
    u = np.abs(inputs - first.operating_input).max(axis=0) + leeway
    return [
        dataclasses.replace(
            model,
            disturbance=_widened(model.disturbance, model.state_box(x, u)),
            noise=_widened(model.noise, model.output_box(x, u)),
        )
        for model in models
    ]
