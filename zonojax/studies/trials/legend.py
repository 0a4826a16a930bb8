"""The lines below a study's printed table: what its columns mean, and what ran."""

from collections.abc import Iterable, Mapping, Sequence

_MEANINGS = {
    "isolated": "the share of trials in which only the injected (simulated) mode was left",
    "mean step": "the step at which that happened, on average",
    "detected": "the share of trials with an alarm once the fault had begun",
    "mean delay": "the steps from the fault's start to the alarm, on average",
    "energy": "the sum of squared inputs up to the verdict, on average",
    "tracking loss": "the sum of squared errors from the reference up to the verdict, on average",
    "violations": "trials that broke a limit, or whose input left the input set",
    "wrong": "trials in which a guaranteed method ruled out the true mode; it must be 0",
    "failed": "trials whose numbers broke down, which rules nothing out",
}


def legend(columns: Iterable[str]) -> str:
    """A line for each column whose name does not explain itself."""
    return "\n".join(f"{name}: {_MEANINGS[name]}." for name in columns if name in _MEANINGS)


def by_method(methods: Iterable[str], remarks: Mapping[str, Sequence[str]]) -> list[str]:
    """A line for each remark, after the names of those methods that it is for."""
    names: dict[str, list[str]] = {}
    for method in methods:
        for remark in remarks.get(method, ()):
            names.setdefault(remark, []).append(method)
    return [f"For {', '.join(own)}: {remark}" for remark, own in names.items()]
