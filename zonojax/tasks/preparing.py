"""From what the user names to a checked study and its batches."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zonojax.errors import InputError
from zonojax.files.methods import resolve_methods
from zonojax.files.study_file import load_study
from zonojax.study.batches import prepare
from zonojax.study.schedules import Batch
from zonojax.study.study import Study


def study_and_batches(
    study: Study | str | Path, changes: Mapping[str, Any]
) -> tuple[Study, dict[str, Batch]]:
    """The study with these changes, and its methods' batches. All input is checked here."""
    study = load_study(study).replace(**changes)
    with study.naming_errors():
        methods = resolve_methods(study)
        if not methods:
            raise InputError("methods is empty. Name at least one.")
    problem = study.scenarios[0].problem
    if problem.given_inputs is None and problem.loop is None:
        with study.naming_errors():
            problem.admissible_inputs()
    return study, prepare(study, methods)
