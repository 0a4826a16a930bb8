"""Xu, Tan, Wang, Puig, Liang and Yuan, "A novel design of unknown input observers using
set-theoretic methods for robust fault detection".
"""

import numpy as np

from zonojax.core.observers.interface import AbstractObserver
from zonojax.core.observers.unknown_input import UnknownInputObserver
from zonojax.core.systems.nominal import Nominal
from zonojax.studies.design.unknown_input import design_unknown_input
from zonojax.studies.methods.builder import Builder, Source


def _unknown_input(build: Builder) -> AbstractObserver:
    settings = build.settings
    unknown = settings.array("unknown_inputs", build.models[0].disturbance.generators[:, :1])
    choices = [settings.array(key, None) for key in ("H0", "M", "K1")]

    def design(plant: Nominal) -> tuple:
        matrices = design_unknown_input(plant, unknown, *choices)
        return matrices.H, matrices.gain

    H, gain = np.swapaxes(build.each_mode(design), 0, 1)
    return UnknownInputObserver(H, gain, settings.flag("tight", True), build.reduction())


SOURCE = Source(
    methods={"unknown-input": {"observer": "unknown-input"}},
    settings=("unknown_inputs", "H0", "M", "K1", "tight"),
    observers={"unknown-input": _unknown_input},
    linear_only=("unknown-input",),
)
