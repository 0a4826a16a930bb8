"""Lets methods share one compiled program, by turning what tells them apart into data.

A method takes the shared form whether or not its relative runs beside it. So its program, and
with it the rounding of its trials, never depends on the study's other methods.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from zonojax.core.diagnosis.method import Method
from zonojax.core.gains.exclusion import EitherExclusionGain, ExclusionNormGain, ExclusionRadiusGain
from zonojax.core.observers.predictor import Predictor
from zonojax.maths.numerics.pytrees import acting_class
from zonojax.maths.runtime.devices import on_cpu
from zonojax.studies.trials.cell_table import Table
from zonojax.studies.trials.schedules import Batch

_RELATIVES: tuple[type, ...] = (ExclusionRadiusGain, ExclusionNormGain)


def _has_relative(method: Method) -> bool:
    observer = method.observer
    gain = acting_class(getattr(observer, "gain", None))
    return acting_class(observer) is Predictor and gain in _RELATIVES


def _with_either_gain(method: Method) -> Method:
    def either(gain: object) -> EitherExclusionGain:
        return EitherExclusionGain(np.array(acting_class(gain) is ExclusionNormGain))

    return eqx.tree_at(lambda own: own.observer.gain, method, replace_fn=either)


def in_shared_form(batch: Batch, cells: Sequence[int]) -> Batch:
    """The batch with the same trials, in a form whose program other methods use too."""
    # On a GPU a branch would wait for the host in every step.
    if not on_cpu() or not _has_relative(batch.methods[0]):
        return batch
    designed = cells if any(batch.methods.varies) else cells[:1]
    methods = [_with_either_gain(batch.methods[cell]) for cell in designed]
    return dataclasses.replace(batch, methods=Table.of(methods, batch.precision, designed))
