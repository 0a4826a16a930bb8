"""What to change in a study whose sets went blind."""

import numpy as np

from zonojax.core.diagnosis.bank_tests import AbstractBankTest
from zonojax.core.diagnosis.blindness import mend_for
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.gains.base import KalmanGain
from zonojax.core.gains.steady_state import enough_generators
from zonojax.core.systems.model import Model
from zonojax.studies.trials.batches import precision_of
from zonojax.studies.trials.study import Study


def mend_at(study: Study, cell: int, method: Method) -> str:
    """The mend that fits this cell's plant under this method."""
    problem, test = study.scenarios[cell].problem, method.test
    models = problem.models
    test = test.for_each_mode() if isinstance(test, AbstractBankTest) else test  # type: ignore[assignment]
    has_window = isinstance(test, WindowTest)
    has_tolerances = models.tolerances is not None
    if models.maps is not None:
        learning = " Or use `window`, which learns the tolerances."
        return mend_for(study.plant_at(cell)) + learning * (has_tolerances and not has_window)
    if any(_hides_growth(problem.model(mode)) for mode in range(len(problem.names))):
        return "The outputs do not show an unstable part of the plant. Measure it, or leave it out."
    if _has_few_generators(problem, method):
        return "Raise max_generators, or leave it at its default."
    if has_tolerances:
        return "Narrow the tolerances" + ("." if has_window else ", or use `window`.")
    if any(np.any(own.spread) for own in (models.A, models.C, models.sensor_gain)):
        return "Narrow the model's intervals or, if they hold constants, set steady = true."
    if not (has_window or isinstance(getattr(method.observer, "gain", None), KalmanGain)):
        return "Use `kalman` or `window`."
    if precision_of(study) == "float32":
        return "Use float64, or write the plant about an operating point."
    if any(study.plant_at(cell).input_delay or ()):
        return "Narrow the initial set or earlier_inputs, or use more steps."
    return "Narrow the initial set, or measure more of the plant."


def _has_few_generators(problem: Problem, method: Method) -> bool:
    if method.observer.shape_follows_data:  # Such a gain does not aim at a small set.
        return False
    own = getattr(method.observer, "max_generators", None) or problem.max_generators
    return 2 * own <= enough_generators(problem.model(0))


def _hides_growth(model: Model) -> bool:
    """Whether no output sees some eigenvector that does not decay."""
    C = np.asarray(model.sensor_gain.center[:, None] * model.C.center)
    values, vectors = np.linalg.eig(model.A.center)
    # An entry that is mere rounding, in whatever units, is one that A does not reproduce.
    fits = np.abs(model.A.center @ vectors - values * vectors) <= 1e-6 * np.abs(values * vectors)
    vectors = np.where(fits, vectors, 0)
    is_unseen = (np.abs(C @ vectors) <= 1e-8 * (np.abs(C) @ np.abs(vectors))).all(axis=0)
    return bool((is_unseen & (np.abs(values) >= 1)).any())
