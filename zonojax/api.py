"""Every name that `zonojax` offers."""

import zonojax.plot as plot
from zonojax.affine.enclosure import enclose
from zonojax.analysis.invariant import invariant_set, ultimate_bound
from zonojax.analysis.sensitivity import Faults, Sensitivity
from zonojax.control.controller import Controller
from zonojax.control.limits import Limits
from zonojax.design.descent import minimise
from zonojax.design.lmi import h_infinity_gain, poly_quadratically_stable, w_radius_gain
from zonojax.design.objectives import f_radius, smooth_isolation_rate
from zonojax.design.separating import separating_input
from zonojax.design.unknown_input import design_unknown_input
from zonojax.diagnosis.bank import Method
from zonojax.diagnosis.bank_tests import AbstractBankTest
from zonojax.diagnosis.ellipsoid_test import EllipsoidTest
from zonojax.diagnosis.inputs import AAFDInput, AbstractInputRule, Choice, InputSequence
from zonojax.diagnosis.joint import AdvisedGain, JointInput
from zonojax.diagnosis.probing import NoProbe, Probing
from zonojax.diagnosis.problem import Problem
from zonojax.diagnosis.residual_tests import AbstractTest, DirectionTest, GaugeTest, HullTest
from zonojax.diagnosis.window import WindowTest
from zonojax.errors import InfeasibleError, InputError, RunError
from zonojax.files.folder import load_results
from zonojax.files.study_file import load_study
from zonojax.gains.base import AbstractGainRule, FixedGain, KalmanGain
from zonojax.gains.degree import DegreeGain, excluding_degree
from zonojax.gains.detection import DetectionGain
from zonojax.gains.exclusion import ExclusionNormGain, ExclusionRadiusGain
from zonojax.gains.forecast import Forecast
from zonojax.gains.safeguard import Safeguard
from zonojax.gains.stable_exclusion import ExclusionStableGain
from zonojax.monitoring.monitor import Monitor
from zonojax.observers.corrector import Corrector
from zonojax.observers.ellipsoid import EllipsoidObserver
from zonojax.observers.interface import AbstractObserver, ObserverState, Update
from zonojax.observers.interval_observer import IntervalObserver
from zonojax.observers.predictor import Predictor
from zonojax.observers.unknown_input import UnknownInputObserver
from zonojax.sets.gauge import checked_bound, gauge, gauge_bounds
from zonojax.sets.input_sets import Ball, Polytope
from zonojax.sets.interval import Interval
from zonojax.sets.reduction import PCA, AbstractReduction, Combastel, Girard, Scott
from zonojax.sets.zonotope import Zonotope
from zonojax.statistical.bounded_risk import BoundedRiskTest
from zonojax.statistical.rivals import BayesTest, ChiSquareTest, CusumTest
from zonojax.study.study import Study
from zonojax.study.truth import Simulation
from zonojax.systems.continuous import discretise, from_state_space
from zonojax.systems.model import Model
from zonojax.systems.nominal import Nominal
from zonojax.systems.nonlinear import nonlinear_plant
from zonojax.systems.plant import Means, Mode, Plant, Profile, Scheduling, Signal
from zonojax.systems.relations import Instant
from zonojax.tasks.analysing import analyze
from zonojax.tasks.diagnosing import calibrate, diagnose
from zonojax.tasks.drawing import redraw
from zonojax.tasks.fitting import fit
from zonojax.tasks.replaying import replay
from zonojax.tasks.running import run
from zonojax.tasks.tuning import tune
from zonojax.tasks.verifying import verify
