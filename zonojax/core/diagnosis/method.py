"""A diagnosis method as a choice of parts."""

import equinox as eqx

from zonojax.core.diagnosis.bank_tests import AbstractBankTest
from zonojax.core.diagnosis.inputs import AbstractInputRule, StudyInput
from zonojax.core.diagnosis.residual_tests import AbstractTest, GaugeTest
from zonojax.core.observers.interface import AbstractObserver
from zonojax.core.observers.predictor import Predictor
from zonojax.errors import InputError

_KINDS = {
    "observer": (AbstractObserver,),
    "input_rule": (AbstractInputRule,),
    "test": (AbstractTest, AbstractBankTest),
}


class Method(eqx.Module):
    """A diagnosis method, put together from an observer, an input rule and a test.

    By default it is the zonotopic Kalman filter with the exact test of each new output. In a study
    with limits, its inputs are shrunk to keep them, unless `filter` is false.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1, inputs=1)
        >>> problem = zj.Problem.of(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.5)])
        >>> method = zj.Method(zj.Predictor(zj.KalmanGain()), zj.AAFDInput(), zj.HullTest())
        >>> zj.simulate(problem, method, jax.random.key(0), 1).alive[-1].tolist()
        [False, True]
    """

    observer: AbstractObserver = Predictor()
    input_rule: AbstractInputRule = StudyInput()
    test: AbstractTest | AbstractBankTest = GaugeTest()
    filter: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        for name, kinds in _KINDS.items():
            if not isinstance(getattr(self, name), kinds):
                raise InputError(
                    f"{name} must be an {kinds[0].__name__}. A gain rule goes inside an observer: "
                    "Method(Predictor(rule))."
                )
        self.test.check_premises(self.observer, self.input_rule)

    @property
    def is_certain(self) -> bool:
        """Whether it never excludes the true mode while the model's bounds hold."""
        return self.test.is_certain
