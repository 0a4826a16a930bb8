"""Tells the Kalman filters of the standard deviations that a study gives its noise."""

import dataclasses
from collections.abc import Sequence

from zonojax.core.diagnosis.problem import Problem
from zonojax.core.systems.mode import Mode, with_feedthrough_for
from zonojax.core.systems.model import Model, stack_models
from zonojax.core.systems.plant import Plant
from zonojax.core.truth.departures import Simulation
from zonojax.core.truth.truth import UNBOUNDED
from zonojax.errors import InputError, inside


def told_of_deviations(
    problem: Problem, plant: Plant, modes: Sequence[Mode], simulation: object, sampling: str
) -> Problem:
    """The problem with its `three_sigmas`, if the simulation has deviations of its own."""
    with inside("simulation"):
        own = Simulation.of(simulation)
        if not own.deviations:
            return problem
        if sampling not in UNBOUNDED or own.sampler is not None:
            raise InputError(
                f'{own.deviations[0]} needs sampling = "gaussian" or "student", and no sampler. '
                "To change the size of other noise, use noise_scale."
            )
        plant = own.with_deviations(with_feedthrough_for(plant, modes))
    watched = [mode for mode in modes if mode.watched]
    each = [Model.of(plant, mode) for mode in watched]
    models = stack_models(own.with_held_disturbance(plant, watched, each))
    generators = models.disturbance.generators, models.noise.generators
    return dataclasses.replace(problem, three_sigmas=generators)
