"""Pourasghar, "On the fault diagnosis of dynamic systems using set-based approaches"."""

import numpy as np

from zonojax.core.gains.base import FixedGain
from zonojax.core.observers.corrector import Corrector
from zonojax.core.observers.interval_observer import IntervalObserver
from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Nominal
from zonojax.maths.numerics.pytrees import take
from zonojax.studies.analysis.sensitivity import default_faults
from zonojax.studies.design.interval_gain import interval_gain
from zonojax.studies.design.lmi import h_infinity_gain, w_radius_gain
from zonojax.studies.design.lumping import lumped_models
from zonojax.studies.design.sensitive_gain import sensitive_gain
from zonojax.studies.methods.builder import Builder, Source


def _interval(build: Builder) -> FixedGain:
    # Until the alarm the observers follow the covers, whose intervals are the wider ones.
    models: Model = build.problem.covers or build.problem.models
    return FixedGain([interval_gain(take(models, mode)) for mode in range(len(build.models))])


def _w_radius(build: Builder) -> FixedGain:
    rate = build.settings.number("rate", 0.8, below=1)
    models = lumped_models(build.problem)
    return FixedGain(build.each_mode(lambda plant: w_radius_gain(plant, rate).gain, models=models))


def _h_infinity(build: Builder, monotone: bool) -> FixedGain:
    models = lumped_models(build.problem)
    return FixedGain(
        build.each_mode(lambda plant: h_infinity_gain(plant, monotone).gain, models=models)
    )


def _sensitive(build: Builder) -> FixedGain:
    def design(plant: Nominal) -> np.ndarray:
        return sensitive_gain(plant, default_faults(plant), build.problem.max_generators)

    return FixedGain(build.each_mode(design, reads_B=True))


def _box_observer(build: Builder, two_sided: bool) -> IntervalObserver:
    tight = build.settings.flag("tight", False)
    return IntervalObserver(build.constant_gain("interval"), two_sided, tight)


SOURCE = Source(
    methods={
        **{name: {"gain": name} for name in ("h-infinity", "monotone", "w-radius", "sensitive")},
        **{name: {"observer": name} for name in ("strips", "interval", "trajectory")},
    },
    settings=("rate", "tight"),
    observers={
        "strips": lambda build: Corrector(build.reduction(), strips=True),
        "interval": lambda build: _box_observer(build, two_sided=False),
        "trajectory": lambda build: _box_observer(build, two_sided=True),
    },
    constant_gains={
        "h-infinity": lambda build: _h_infinity(build, monotone=False),
        "monotone": lambda build: _h_infinity(build, monotone=True),
        "w-radius": _w_radius,
        "interval": _interval,
        "sensitive": _sensitive,
    },
    linear_only=("interval", "trajectory"),
)
