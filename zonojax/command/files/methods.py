"""The methods that a study names, which may be tuned designs in files of their own."""

from collections.abc import Mapping

from zonojax.core.diagnosis.method import Method
from zonojax.errors import InputError
from zonojax.studies.methods.catalogue import named_method
from zonojax.studies.trials.study import MethodLike, Study


def resolve_methods(study: Study) -> dict[str, MethodLike]:
    """The study's methods as objects, by label."""
    methods = [study.methods] if isinstance(study.methods, str) else study.methods
    if not isinstance(methods, Mapping):
        if not all(isinstance(name, str) for name in methods):
            raise InputError('methods must be names, or a dict such as {"mine": Method(...)}.')
        if len(set(methods)) < len(methods):
            raise InputError("methods names one method twice. Remove one.")
        methods = {name: name for name in methods}
    for label, method in methods.items():
        designs_one = callable(method) and not hasattr(method, "init")
        if not isinstance(method, str | Method) and not designs_one:
            raise InputError(
                f"method {label!r} is not a Method. A gain rule goes inside one: "
                "Method(Predictor(rule))."
            )
    return {
        label: named_method(m, study.settings) if isinstance(m, str) else m
        for label, m in methods.items()
    }
