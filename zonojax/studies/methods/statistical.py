"""The statistical methods: three usual rivals, and the exact test with a bounded risk."""

from zonojax.core.statistical.bounded_risk import BoundedRiskTest
from zonojax.core.statistical.noise_terms import LAWS
from zonojax.core.statistical.rivals import BayesTest, ChiSquareTest, CusumTest
from zonojax.studies.methods.builder import Builder, Parts, Source

_RISK = 1e-3
Rival = ChiSquareTest | CusumTest | BayesTest


def _rival(kind: type[Rival], build: Builder) -> Rival:
    risk = build.settings.number("risk", _RISK)
    return kind.of(build.problem, risk, build.settings.number("variance", None, 1e-12))


def _bounded_risk(build: Builder) -> BoundedRiskTest:
    risk = build.settings.number("risk", _RISK)
    law = build.settings.choice("law", LAWS, "zero-mean")
    return BoundedRiskTest.of(build.problem, risk, law, build.settings.whole("length", None))


_TESTS: Parts = {
    "chi-square": lambda build: _rival(ChiSquareTest, build),
    "cusum": lambda build: _rival(CusumTest, build),
    "bayes": lambda build: _rival(BayesTest, build),
    "bounded-risk": _bounded_risk,
}
SOURCE = Source(
    methods={name: {"test": name} for name in _TESTS},
    settings=("risk", "law", "variance"),
    tests=_TESTS,
)
