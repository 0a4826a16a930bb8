"""Choosing among a tuning's results on held-out trials, and comparing the choice on fresh ones."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from zonojax.command.tasks.preparing import study_and_batches
from zonojax.command.tasks.running import run
from zonojax.command.tasks.training import Trainer
from zonojax.command.tasks.tuned import Tuned, in_words
from zonojax.core.diagnosis.inputs import StudyInput
from zonojax.core.diagnosis.method import Method
from zonojax.errors import InputError
from zonojax.maths.runtime.identity import has_users_code
from zonojax.studies.design.choosing import best_by_losses, best_by_trials
from zonojax.studies.design.family import Family
from zonojax.studies.design.rollout import tuned_scenarios
from zonojax.studies.design.starts import Design
from zonojax.studies.design.stepper import FOR_CHOOSING, Stepper
from zonojax.studies.design.tunable import (
    Tunable,
    array_names,
    has_exact_window,
    split,
)
from zonojax.studies.design.tuning import Recipe, feasible
from zonojax.studies.methods.design_files import shortened
from zonojax.studies.trials.cell_table import structure_of
from zonojax.studies.trials.engine import Engine
from zonojax.studies.trials.study import Study

_BASELINE = "kalman"
# Flips a seed's bits to one whose trials choose among designs, and are never reported.
_HELD_OUT_SEED = 0x9E3779B97F4A7C15
_HELD_OUT_TRIALS = (1_000, 50_000)
_FEWEST_HELD_OUT_TRIALS = 200
_HELD_OUT_BATCHES = (8, 40)


def checked_study(study: Study) -> Study:
    """The study, if one design can serve all its cells."""
    study = study_and_batches(study, {"methods": [_BASELINE]})[0]
    if len(set(map(structure_of, tuned_scenarios(study)))) > 1:
        raise InputError(
            "tune makes one design, so the grid's cells must not differ in steps, max_generators "
            "or other sizes. Give such an axis one value."
        )
    return study


def _held_out(study: Study, tuned_on: int) -> Study:
    """The trials that choose the result. They need not outnumber those that it was `tuned_on`."""
    each = len(study.cells) * len(study.injected)
    total = int(np.clip(study.trials * each, *_HELD_OUT_TRIALS))
    total = min(total, max(tuned_on, _FEWEST_HELD_OUT_TRIALS))
    return study.replace(seed=study.seed ^ _HELD_OUT_SEED, trials=-(-total // each))


class Judge(NamedTuple):
    """Tries what the descents from `blank` have found. `parts` is None for a user's method."""

    study: Study
    family: Family | None
    blank: Tunable
    parts: Sequence[str] | None
    recipe: Recipe

    def _finished(self, method: Method) -> Method:
        """A design as it is stored, or a user's method as it is."""
        if self.parts is None:
            return method
        design = shortened(Design.of(method))._replace(paired=self.recipe.paired)
        return (design if "directions" in self.parts else design._replace(directions=None)).method()

    def _baselines(self) -> list[str]:
        """The plain alternatives, on the study's own inputs. A second has the start's own test."""
        problem, start = self.study.scenarios[0].problem, self.blank.method
        has_free_inputs = problem.given_inputs is None and problem.input_set is not None
        if problem.loop is not None and has_free_inputs:
            return ["probing"]
        differs_in_inputs = has_exact_window(start) and not isinstance(start.input_rule, StudyInput)
        return [_BASELINE, "window"] if differs_in_inputs else [_BASELINE]

    def _study_of(self, parameters: PyTree) -> Study:
        if self.family is None:
            return self.study
        try:
            return checked_study(self.family.study(parameters))
        except InputError as error:
            raise InputError(
                f"the descent has reached the parameters{in_words(parameters)}, whose study is "
                f"refused. Give bounds that keep it valid. The reason: {error}"
            ) from error

    def compile(self, stepper: Stepper, pool: ThreadPoolExecutor) -> None:
        """Compile the descent and the comparison, as far as can be while the starts are chosen."""

        def compile_trials(methods: dict[str, Any]) -> None:
            Engine(*study_and_batches(self.study, {"methods": methods})).compile(pool)

        baselines = {name: name for name in self._baselines()}
        tuned = {"tuned": self._finished(self.blank.method)}
        if has_users_code([self.blank, self.study.scenarios[0], self.family, stepper.descent.loss]):
            compile_trials(baselines)
            stepper.compile_users_code(self.blank)
            compile_trials(tuned)
        else:
            stepper.compile_meanwhile(self.blank, pool)
            compile_trials(baselines | tuned)

    def _feasible(self, result: Tunable) -> Tunable:
        method, parameters = result
        parameters = None if self.family is None else self.family.clipped(parameters)
        with self.study.naming_errors():
            return Tunable(feasible(self._study_of(parameters), method), parameters)

    def choose(self, trainer: Trainer) -> tuple[Method, Tunable]:
        """The start to compare with, and the best result, unless none clearly beats the start."""
        recipe, stepper = self.recipe, trainer.stepper
        # The user gave one start. The others were only there to reach other optima.
        count = len(trainer.starts) if self.parts is not None and self.family is None else 1
        tried = [*trainer.starts[:count], *map(self._feasible, trainer.training.results())]
        methods = [self._finished(one.method) for one in tried]
        if recipe.loss is None and self.family is None:
            labelled = {str(index): one for index, one in enumerate(methods)}
            held_out = _held_out(self.study, recipe.iterations * stepper.batch_size)
            best = best_by_trials(
                run(held_out, methods=labelled, progress=False), recipe.aim, count
            )
        else:
            batches = int(np.clip(recipe.iterations // 5, *_HELD_OUT_BATCHES))
            losses = stepper.losses(tried, range(FOR_CHOOSING, FOR_CHOOSING + batches))
            best = best_by_losses(losses, count)
        start = methods[best % count]
        if self.parts is None and not eqx.tree_equal(start, self.blank.method, rtol=1e-9):
            start = self.blank.method  # It breaks a constraint, which the descent had to keep.
        return start, tried[best]._replace(method=methods[best])

    def compare(self, trainer: Trainer, start: Method, best: Tunable, shown: bool) -> Tuned:
        """The whole result, with the comparison on the study's own trials."""
        first, *others = self._baselines()
        compared: dict[str, Any] = {first: first, "start": start, "tuned": best.method}
        compared |= {name: name for name in others}
        before = None
        if self.family is not None:
            before = run(self.study, methods={"start": compared.pop("start")}, progress=False)
        study = self._study_of(best.parameters)
        comparison = run(study, methods=compared, progress=shown)
        done, names = trainer.training.progress, array_names(split(self.blank)[0])
        return Tuned(
            method=best.method,
            losses=done.losses,
            results=comparison.of_method("tuned"),
            start=start,
            comparison=comparison,
            skipped=int(done.skipped),
            held_out=done.held_out,
            batch_size=trainer.stepper.batch_size,
            without_gradient=tuple(name for name, felt in zip(names, done.felt) if not felt),
            study=study,
            parameters=best.parameters,
            before=before,
        )
