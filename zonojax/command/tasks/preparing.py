"""From what the user names to a checked study and its batches."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from zonojax.command.files.methods import resolve_methods
from zonojax.command.files.study_file import load_study
from zonojax.errors import InputError
from zonojax.studies.methods.catalogue import NamedMethod
from zonojax.studies.methods.remarks import input_remark, promise_remarks
from zonojax.studies.trials.batches import prepare
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.study import Study


class Prepared(NamedTuple):
    """A study that is ready to run, and what its report must say of each method."""

    study: Study
    batches: dict[str, Groups]
    # Who chooses the inputs.
    inputs: dict[str, str]
    # What the method falls back on, and which of its promises do not hold.
    remarks: dict[str, list[str]]


def prepared(study: Study | str | Path, changes: Mapping[str, object]) -> Prepared:
    """The study with these changes. All input is checked here."""
    study = load_study(study).replace(**changes)
    with study.naming_errors():
        methods = resolve_methods(study)
        if not methods:
            raise InputError("methods is empty. Name at least one.")
    for cell, (problem, *_) in enumerate(study.scenarios):
        if problem.given_inputs is None and problem.loop is None:
            with study.naming_errors(cell):
                problem.admissible_inputs()
    ready = Prepared(study, prepare(study, methods), {}, {})
    for name, method in methods.items():
        groups = ready.batches[name]
        choosers = dict.fromkeys(
            input_remark(groups.methods[cell], study.scenarios[cell].problem)
            for cell, *_ in groups.cells
        )
        fallbacks = method.remarks.values() if isinstance(method, NamedMethod) else ()
        ready.inputs[name] = " In other cells, ".join(filter(None, choosers))
        ready.remarks[name] = [*fallbacks, *promise_remarks(name, groups, study)]
    return ready


def study_and_batches(
    study: Study | str | Path, changes: Mapping[str, object]
) -> tuple[Study, dict[str, Groups]]:
    """The `prepared` study and its methods' batches."""
    return prepared(study, changes)[:2]
