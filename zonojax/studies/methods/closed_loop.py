"""The methods for closed loops: the controller alone, and the best safe probe."""

from zonojax.core.diagnosis.probing import NoProbe, Probing
from zonojax.studies.methods.builder import Builder, Source, unless_passive


def _probing(build: Builder) -> Probing:
    lookahead = build.settings.whole("lookahead", 3)
    softness = build.settings.number("softness", 10.0, 1e-3)
    return Probing.of(build.problem, min(lookahead, build.problem.steps), softness)


SOURCE = Source(
    methods={
        "passive": {"input": "none", "test": "window"},
        "probing": {"input": "probing", "test": "window"},
    },
    settings=("filter", "lookahead", "softness"),
    inputs={"none": lambda _: NoProbe(), "probing": unless_passive(_probing)},
)
