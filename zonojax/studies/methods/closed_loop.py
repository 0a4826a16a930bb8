"""The best input or safe probe, and its two baselines: no probe at all, and random extremes."""

from zonojax.core.diagnosis.lookahead import SOFTNESS
from zonojax.core.diagnosis.probing import USUAL_STEPS, NoProbe, Probing
from zonojax.core.diagnosis.random_input import RandomInput
from zonojax.studies.methods.builder import Builder, Source, unless_passive


def _probing(build: Builder) -> Probing:
    steps = min(build.settings.whole("lookahead", USUAL_STEPS), build.problem.steps)
    is_set = "lookahead" in build.settings or steps < USUAL_STEPS
    softness = build.settings.number("softness", SOFTNESS, 1e-3)
    return Probing.of(build.problem, steps if is_set else None, softness)


def _random(build: Builder) -> RandomInput:
    build.problem.admissible_inputs()
    return RandomInput(build.settings.whole("hold", 1))


SOURCE = Source(
    methods={
        "passive": {"input": "none", "test": "window"},
        "probing": {"input": "probing", "test": "window"},
        "random": {"input": "random", "test": "window"},
    },
    settings=("filter", "lookahead", "softness", "hold"),
    inputs={
        "none": lambda _: NoProbe(),
        "probing": unless_passive(_probing),
        "random": unless_passive(_random),
    },
)
