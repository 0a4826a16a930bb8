"""The statistical methods: three usual rivals, and the exact test with a bounded risk."""

from collections.abc import Callable
from typing import Any

from zonojax.core.statistical.bounded_risk import BoundedRiskTest
from zonojax.core.statistical.noise_terms import LAWS
from zonojax.core.statistical.rivals import BayesTest, ChiSquareTest, CusumTest
from zonojax.studies.methods.builder import Builder, Source

_RISK = 1e-3


def _rival(kind: Any) -> Callable[[Builder], Any]:
    def build(build: Builder) -> Any:
        risk, variance = (
            build.settings.number("risk", _RISK),
            build.settings.number("variance", None, 1e-12),
        )
        return kind.of(build.problem, risk, variance)

    return build


def _bounded_risk(build: Builder) -> BoundedRiskTest:
    risk, law = (
        build.settings.number("risk", _RISK),
        build.settings.choice("law", LAWS, "zero-mean"),
    )
    return BoundedRiskTest.of(build.problem, risk, law, build.settings.whole("length", None))


_TESTS = {
    "chi-square": _rival(ChiSquareTest),
    "cusum": _rival(CusumTest),
    "bayes": _rival(BayesTest),
}
_TESTS |= {"bounded-risk": _bounded_risk}
SOURCE = Source(
    methods={name: {"test": name} for name in _TESTS},
    settings=("risk", "law", "variance"),
    tests=_TESTS,
)
