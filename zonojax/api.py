"""Every name that `zonojax` offers."""

import zonojax.command.plot as plot
from zonojax.command.files.folder import load_results
from zonojax.command.files.study_file import load_study
from zonojax.command.tasks.analysing import analyze
from zonojax.command.tasks.diagnosing import calibrate, diagnose
from zonojax.command.tasks.drawing import redraw
from zonojax.command.tasks.fitting import fit
from zonojax.command.tasks.replaying import replay
from zonojax.command.tasks.running import run
from zonojax.command.tasks.tuning import tune
from zonojax.command.tasks.verifying import verify
from zonojax.core.control.controller import Controller
from zonojax.core.control.limits import Limits
from zonojax.core.diagnosis.bank import Bank, BankState, Options, Report
from zonojax.core.diagnosis.bank_tests import AbstractBankTest, BankEvidence
from zonojax.core.diagnosis.ellipsoid_test import EllipsoidTest
from zonojax.core.diagnosis.input_wrappers import InputWrapper
from zonojax.core.diagnosis.inputs import (
    AAFDInput,
    AbstractInputRule,
    Choice,
    InputSequence,
    Situation,
    StudyInput,
)
from zonojax.core.diagnosis.joint import AdvisedGain, JointInput
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.probing import NoProbe, Probing
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.random_input import RandomInput
from zonojax.core.diagnosis.reading import Reading, Sample
from zonojax.core.diagnosis.residual_tests import (
    AbstractTest,
    DirectionTest,
    Evidence,
    GaugeTest,
    HullTest,
)
from zonojax.core.diagnosis.traces import Trace, observe, simulate
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.gains.base import AbstractGainRule, FixedGain, KalmanGain
from zonojax.core.gains.degree import DegreeGain, excluding_degree
from zonojax.core.gains.detection import DetectionGain
from zonojax.core.gains.exclusion import ExclusionNormGain, ExclusionRadiusGain
from zonojax.core.gains.forecast import Context, Forecast
from zonojax.core.gains.safeguard import Safeguard
from zonojax.core.gains.stable_exclusion import ExclusionStableGain
from zonojax.core.observers.corrector import Corrector
from zonojax.core.observers.ellipsoid import EllipsoidObserver
from zonojax.core.observers.interface import AbstractObserver, ObserverState, Update
from zonojax.core.observers.interval_observer import IntervalObserver
from zonojax.core.observers.predictor import Predictor
from zonojax.core.observers.unknown_input import UnknownInputObserver
from zonojax.core.statistical.bounded_risk import BoundedRiskTest
from zonojax.core.statistical.rivals import BayesTest, ChiSquareTest, CusumTest
from zonojax.core.systems.continuous import discretise, from_state_space
from zonojax.core.systems.instant import Instant
from zonojax.core.systems.mode import Mode, Profile
from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Nominal
from zonojax.core.systems.nonlinear import nonlinear_plant
from zonojax.core.systems.plant import Means, Parameter, Plant, Scheduling, Signal
from zonojax.core.truth.departures import Simulation
from zonojax.errors import InfeasibleError, InputError, RunError
from zonojax.logs.monitoring.monitor import Monitor
from zonojax.maths.affine.enclosure import enclose
from zonojax.maths.sets.gauge import checked_bound, gauge, gauge_bounds
from zonojax.maths.sets.input_sets import Ball, Polytope
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.reduction import PCA, AbstractReduction, Combastel, Girard, Scott
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.studies.analysis.invariant import invariant_set, ultimate_bound
from zonojax.studies.analysis.sensitivity import Faults, Sensitivity
from zonojax.studies.design.descent import minimise
from zonojax.studies.design.lmi import h_infinity_gain, poly_quadratically_stable, w_radius_gain
from zonojax.studies.design.objectives import f_radius, smooth_isolation_rate
from zonojax.studies.design.rollout import Rollout
from zonojax.studies.design.separating import separating_input
from zonojax.studies.design.unknown_input import design_unknown_input
from zonojax.studies.trials.costs import Trajectory
from zonojax.studies.trials.study import Study
