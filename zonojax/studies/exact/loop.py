"""The reference loop: one trial at a time and one linear programme at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from zonojax.core.diagnosis.problem import Problem
from zonojax.core.systems.model import Model
from zonojax.maths.sets.input_sets import Ball, InputSet
from zonojax.studies.exact.linear import exact_gauge
from zonojax.studies.exact.observer import (
    Equations,
    Matrix,
    Set,
    Step,
    Vector,
    output_gauge,
    window_gauge,
)

# The simplex method's tolerances, with room to spare: a point on the boundary is kept.
EXCLUDING_GAUGE = 1 + 1e-7


class Recipe(NamedTuple):
    """A method that the reference loop can run."""

    # "kalman", "radius" or "norm".
    gain: str = "kalman"
    fault_box: bool = False
    # The number of earlier outputs in the test.
    window: int = 0
    # One row for each step, or None for the rule that spreads the centres.
    inputs: Float[np.ndarray, "steps inputs"] | None = None


class Ending(NamedTuple):
    """The last step of a trial, the step of its alarm, and the modes that were left."""

    step: int
    alarm_step: int | None
    alive: list[int]


def unstack(models: Model) -> list[Model]:
    """The models along the leading axis."""
    return [
        jax.tree.map(lambda leaf, i=i: np.asarray(leaf[i], float), models)
        for i in range(len(models.bias))
    ]


def spread_form(equations: list[Equations], sets: list[Set], y: Vector) -> Matrix:
    """The matrix of [u; 1] -> the summed squared distances of the next Kalman output centres."""
    no_input = np.zeros(equations[0].driving.shape[1])
    centers = []
    for own, states in zip(equations, sets):
        step = Step(own, states, no_input, y)
        noise = own.model.noise.center + own.model.shared.center[own.n :]
        state = step.center + step.kalman_gain() @ step.innovation
        centers.append(np.column_stack([own.sensing @ own.driving, own.sensing @ state + noise]))
    form = np.zeros((len(no_input) + 1,) * 2)
    for index, center in enumerate(centers):
        for other in centers[:index]:
            form += (center - other).T @ (center - other)
    return form


def best_input(form: Matrix, inputs: InputSet) -> Vector:
    """The admissible u that maximises [u; 1]ᵀ form [u; 1], a convex function."""
    curvature, slope = form[:-1, :-1], form[-1, :-1]
    if isinstance(inputs, Ball):
        # Each move to the gradient's support point can only raise a convex function.
        axes = np.linalg.eigh(curvature)[1].T
        axes *= np.where(axes @ np.sqrt(np.arange(2, len(axes) + 2)) < 0, -1, 1)[:, None]
        center, radius = np.asarray(inputs.center), float(inputs.radius)
        points = center + radius * np.vstack([axes[::-1], -axes[::-1]])
        for _ in range(100):
            uphill = points @ curvature + slope + 1e-300
            uphill /= np.abs(uphill).max(axis=1, keepdims=True)
            points = center + radius * uphill / np.linalg.norm(uphill, axis=1, keepdims=True)
    else:
        points = np.asarray(inputs.vertices)
    values = ((points @ curvature + 2 * slope) * points).sum(axis=1)
    return points[np.argmax(values >= values.max() - 1e-13 * np.abs(values).max())]


class TruePlant:
    """A model under one step's draws."""

    def __init__(self, model: Any, draws: dict[str, np.ndarray], step: int) -> None:
        values = {}
        for name in ("A", "B", "C", "D", "actuator_gain", "sensor_gain"):
            if (interval := getattr(model, name)) is not None:
                drawn = 0 if interval.radius is None else interval.radius * draws[name]
                values[name] = interval.center + drawn
        for name in ("disturbance", "noise", "shared"):
            bounds = getattr(model, name)
            values[name] = bounds.center + bounds.generators @ draws[name]
        self.values, self.bias, self.parameters = values, model.bias, None
        if (scheduling := model.scheduling) is not None:
            lower = scheduling.lower
            upper = scheduling.upper
            true = lower + (upper - lower) * (draws["parameters"] + 1) / 2
            if scheduling.values is not None:
                true = scheduling.values[step % len(scheduling.values)]
            measured = true + scheduling.error * draws["parameter_error"]
            self.parameters = np.clip(measured, lower, upper)
            for name in "ABCD":
                if getattr(scheduling, name) is not None:
                    values[name] = values[name] + np.tensordot(true, getattr(scheduling, name), 1)
        # The model has taken the operating point off only for the centres of B and D.
        rest = model.operating_input
        values["disturbance"] = values["disturbance"] - (values["B"] - model.B.center) @ rest
        if "D" in values:
            self.bias = self.bias - (values["D"] - model.D.center) @ rest

    def next_state(self, x: Vector, u: Vector) -> Vector:
        v = self.values
        driven = v["B"] @ (v["actuator_gain"] * u)
        return v["A"] @ x + driven + v["disturbance"] + v["shared"][: len(x)]

    def output(self, x: Vector, u: Vector) -> Vector:
        v = self.values
        sensed = v["C"] @ x + self.bias + (v["D"] @ u if "D" in v else 0)
        return v["sensor_gain"] * sensed + v["noise"] + v["shared"][len(x) :]


class ReferenceBank:
    """A problem's models, ready for many trials."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.models = problem, unstack(problem.models)
        self.covers = self.models if problem.covers is None else unstack(problem.covers)
        self.initial_set = Set(
            *(np.asarray(leaf, float) for leaf in jax.tree.leaves(problem.initial_set))
        )
        self._unscheduled: dict[bool, list[Equations]] = {}

    def equations(self, alarmed: bool, parameters: Vector | None) -> list[Equations]:
        """Each mode's equations before or after the alarm."""
        if parameters is not None or alarmed not in self._unscheduled:
            self._unscheduled[alarmed] = [
                Equations(model, parameters) for model in (self.models if alarmed else self.covers)
            ]
        return self._unscheduled[alarmed]

    def run(
        self,
        recipe: Recipe,
        plant_at: Callable[[int], TruePlant],
        x: Vector,
        until_alarm: bool,
        true_mode: int | None,
    ) -> Ending:
        """Run one trial from the state x. `plant_at(k)` gives the `TruePlant` of step k.

        With feedthrough the recipe must have inputs.
        """
        problem, inputs = self.problem, recipe.inputs
        alive, alarm_step, plant = list(range(len(self.models))), None, plant_at(0)
        sets = [self.initial_set.reduced(problem.max_generators)] * len(alive)
        histories: list[list[tuple]] = [[] for _ in alive]
        u = np.zeros(problem.models.sizes[1]) if inputs is None else inputs[0]
        y = plant.output(x, u)
        for k in range(problem.steps):
            now = self.equations(alarm_step is not None, plant.parameters)
            if inputs is None:
                u = best_input(
                    spread_form([now[i] for i in alive], [sets[i] for i in alive], y),
                    problem.admissible_inputs(),
                )
            x, plant = plant.next_state(x, u), plant_at(k + 1)
            next_u = u if inputs is None else inputs[k + 1]
            next_y = plant.output(x, next_u)
            after = self.equations(alarm_step is not None, plant.parameters)
            for i in list(alive):
                step, gauge = Step(now[i], sets[i], u, y, recipe.fault_box), None
                if recipe.gain == "kalman":
                    gain = step.kalman_gain()
                else:
                    ahead = after[i].measurement(Set(step.center, step.X), next_u)
                    gauge, direction = exact_gauge(*step.pair(ahead, next_y)[::-1])
                    gain = step.exclusion_gain(direction, ahead.matrix, recipe.gain == "norm")
                    # The pair's gauge is the test, unless the output's spread depends on the set.
                    spreads = after[i].radius["C"], after[i].model.sensor_gain.radius
                    if any(spread is not None for spread in spreads):
                        gauge = None
                states = step.corrected(gain)
                reduced = states.reduced(problem.max_generators)
                if recipe.window:
                    start = sets[i] if k or recipe.window < problem.steps else self.initial_set
                    histories[i].append(
                        (start, now[i].transition(sets[i], u), now[i].measurement(sets[i], u), y)
                    )
                    starts, moves, senses, outputs = zip(*histories[i][-recipe.window :])
                    gauge = window_gauge(
                        starts[0],
                        [*moves],
                        [*senses, after[i].measurement(reduced, next_u)],
                        [*outputs, next_y],
                    )
                elif gauge is None:
                    gauge = output_gauge(after[i].measurement(states, next_u), states, next_y)
                sets[i] = reduced
                if gauge > EXCLUDING_GAUGE:
                    alive.remove(i)
            u, y = next_u, next_y
            if alarm_step is None and 0 not in alive:
                alarm_step = k + 1
            lost = true_mode is not None and true_mode not in alive
            if lost or (alarm_step is not None if until_alarm else len(alive) <= 1):
                return Ending(k + 1, alarm_step, alive)
        return Ending(problem.steps, alarm_step, alive)
