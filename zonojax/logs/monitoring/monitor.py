"""Diagnosis of a real plant, one sample at a time or many."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from zonojax.core.diagnosis.lookahead import Lookahead
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.pieces import Boxes
from zonojax.core.diagnosis.probing import Probing
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.observers.two_speed import TwoSpeedObserver
from zonojax.core.systems.combining import with_combinations
from zonojax.core.systems.instant import StepUncertainty
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.tolerances import Tolerances
from zonojax.errors import InputError
from zonojax.logs.monitoring import saved_state
from zonojax.logs.monitoring.bank_runner import Band
from zonojax.logs.monitoring.breaches import HEALTHY, BreachEpisode, RelationMonitor
from zonojax.logs.monitoring.lasting_fault import ModelEpisode
from zonojax.logs.monitoring.model_monitor import ModelMonitor, default_method
from zonojax.logs.monitoring.timing import coverable_unevenness
from zonojax.logs.monitoring.verdict import Verdict
from zonojax.logs.reading.log import Samples, as_numbers, as_samples
from zonojax.maths.relations.checking import Checker
from zonojax.maths.relations.relations import Relations
from zonojax.studies.methods.catalogue import named_method
from zonojax.studies.trials.study import MethodLike


def _by_default(plant: Plant, problem: Problem) -> Method:
    if default_method(plant) == "window":
        method = Method(test=WindowTest())
    else:
        method = Method(TwoSpeedObserver.of(list(map(problem.model, range(len(problem.names))))))
    if problem.loop is None or problem.input_set is None:
        return method
    return dataclasses.replace(method, input_rule=Probing.of(problem))


def _without(kind: type, tree: PyTree) -> PyTree:
    def is_one(node: object) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: None if is_one(node) else node, tree, is_leaf=is_one)


class Monitor:
    """Watches a plant, one sample at a time, for a fault that may start at any sample.

    Each fault mode has two observers: one for the mode from the start, and one for a takeover from
    the first mode at any row. After an alarm it carries on, and its verdicts list `events`. It
    compiles all that `update` needs when it is made.

    Args:
        plant, modes: the plant, and its modes with the healthy one first. With no plant, it checks
            the `relations` alone.
        method: a name, a `Method`, or a function from a `Problem` to one. By default the Kalman
            filter beside an observer with a low gain, which sees small lasting faults; or for a
            plant with tolerances "window", which uses that they are constant.
        max_generators: a lower limit; the monitor keeps enough to lose next to nothing.
        unevenness: for a continuous plant, the largest share by which a step may be off.
        controller, limits: as for a `Study`. `update` then proposes the controller's input with a
            safe probe, by default that of `Probing`. The verdict's `lapsed` says if anything
            has voided the promise on the limits.
        relations: a fitted study's `relations`, to check as `diagnose` does.

    Examples:
        >>> plant = zj.Plant(0.5, 1, 1, disturbance=0.01, noise=0.01, initial_set=0.01)
        >>> monitor = zj.Monitor(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.5])])
        >>> for output in (0.0, 1.0, 1.0):  # A healthy plant would give 1.5 at the end.
        ...     verdict = monitor.update(output, input=1.0)
        >>> verdict.alarm_row, verdict.consistent
        (2, ('weak',))
    """

    def __init__(
        self,
        plant: Plant | None,
        modes: Sequence[Mode] = (Mode("healthy"),),
        method: str | MethodLike | None = None,
        max_generators: int | None = None,
        *,
        unevenness: float = 0,
        controller: object = None,
        limits: object = None,
        relations: Relations | None = None,
    ) -> None:
        self._model: ModelMonitor | None = None
        self._relations: RelationMonitor | None = None
        self._scheduling = None if plant is None else plant.scheduling
        self._has_steady_plant = plant is not None and plant.steady
        self.names: tuple[str, ...] = (HEALTHY,)
        if relations is not None:
            if not isinstance(relations, Relations):
                raise InputError("relations must be the `relations` of a study that fit has made.")
            self._sizes = relations.inputs, relations.count - relations.inputs
            if plant is not None and self._sizes != plant.sizes[1:]:
                raise InputError("the relations are for other signals than the plant's.")
            checker = Checker(relations, relations.last_digits)
            self._relations = RelationMonitor(checker, relations.signal_names)
        if plant is None:
            has_more = any(part is not None for part in (controller, limits, max_generators))
            has_more |= bool(unevenness) or len(modes) > 1 or method is not None
            if relations is None or has_more:
                raise InputError("plant is None. Give a plant, or relations and nothing else.")
            return
        modes = with_combinations(plant, modes)
        if unevenness and not coverable_unevenness(unevenness, plant, modes):
            warnings.warn(
                "this plant cannot allow for that unevenness, so its steps are taken as even.",
                stacklevel=2,
            )
        if unevenness and limits is not None:
            raise InputError("limits cannot be promised with uneven steps. Leave one of them out.")
        method = functools.partial(_by_default, plant) if method is None else method
        method = named_method(method) if isinstance(method, str) else method
        model = self._model = ModelMonitor(
            plant, modes, method, max_generators, unevenness, controller=controller, limits=limits
        )
        self.names = model.names
        self._sizes = plant.sizes[1:]
        model.programs.compile_live()

    @property
    def verdict(self) -> Verdict:
        """The verdict on the samples so far."""
        return self._with_relations(self._model.verdict() if self._model else None)

    def _with_relations(self, verdict: Verdict | None) -> Verdict:
        if self._relations is not None:
            return self._relations.verdict(verdict, self.names)
        assert verdict is not None
        return verdict

    def _samples(self, outputs: object, inputs: object, parameters: object) -> Samples:
        input_count, output_count = self._sizes
        read = as_samples(outputs, "outputs", output_count, None, missing_allowed=True)
        applied = as_samples(inputs, "inputs", input_count, len(read), self._model is None)
        if self._scheduling is None:
            return Samples(read, applied)
        count = len(self._scheduling.lower)
        return Samples(read, applied, as_samples(parameters, "parameters", count, len(read)))

    def update(
        self,
        output: ArrayLike | None,
        input: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
        *,
        probe: bool = True,
    ) -> Verdict:
        """Take in one sample. A NaN or None in `output` is a missing measurement.

        `input` is what is applied from this sample on. If it is left out, the monitor proposes
        one from the plant's input set: apply the verdict's `input`. In a closed loop that has a
        probe in it for as long as a fault could hide, unless `probe` is false.
        """
        proposes = input is None and self._sizes[0] > 0
        if proposes and self._model is None:
            raise InputError("give the input. Relations alone cannot propose one.")
        given = np.zeros(self._sizes[0]) if input is None else as_numbers(input, "input")
        sample = self._samples(
            as_numbers(output, "output").ravel()[None],
            given.ravel()[None],
            None if parameters is None else np.ravel(parameters)[None],
        )
        verdict = self._model.update(sample, proposes, bool(probe)) if self._model else None
        if self._relations is not None:
            applied = sample.inputs if verdict is None else verdict.input[None]
            self._relations.take_in(np.hstack([sample.outputs, applied]))
        return self._with_relations(verdict)

    def run(
        self,
        outputs: ArrayLike,
        inputs: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
        doubts: StepUncertainty | None = None,
        report: Callable[[int], object] = lambda _: None,
    ) -> Band:
        """Take in many samples, one a row, and return the first mode's bounds at each.

        `doubts` is what `diagnose` has found a log to leave open about each step. `report` is told
        how many samples each stretch has taken in.
        """
        samples = self._samples(outputs, inputs, parameters)._replace(doubts=doubts)
        band = self._model.run(samples, report) if self._model else None
        if self._relations is not None:
            is_skipped = False if doubts is None else np.asarray(doubts.unread)[:, None] > 0
            table = np.hstack([samples.outputs, np.where(is_skipped, np.nan, samples.inputs)])
            margins = self._relations.take_in(table).margins.max(axis=1)
            _ = self.verdict  # It names the new faults while their rows are kept.
            band = band or Band.of_margins(margins, self._sizes[1])
        assert band is not None
        return band

    @functools.cached_property
    def _context(self) -> saved_state.Context:
        fixed: list[object] = [ModelEpisode, BreachEpisode]
        outline: list[object] = [self.names]
        arguments: list[object] = []
        templates = None
        if self._model is not None:
            setup = self._model.setup
            programs = self._model.programs
            # A look-ahead follows from the plant, and older files lack it.
            bank = _without(Lookahead, programs.bank)
            method = bank.method
            templates = programs.templates
            parts = re.findall(r"\w+(?=\()", repr(method))
            fixed += [setup, programs]
            outline += [sorted(setup.steady), method.filter, parts]
            # A steady mode's own unknowns follow from its intervals, and older files lack them.
            bank = bank if self._has_steady_plant else _without(Tolerances, bank)
            arguments += [bank, programs.example, setup.means and vars(setup.means)]
        if self._relations is not None:
            relations = self._relations.checker.relations
            fixed.append(self._relations.checker)
            arguments += [relations.mean, relations.unit, relations.bounds, relations.still]
        leaves = map(np.asarray, jax.tree.leaves(arguments))
        numbers = [leaf.astype(float) for leaf in leaves if leaf.dtype.kind in "biuf"]
        # Older files lack the boxes, which must not change the outline or the templates' order.
        older = _without(Boxes, templates)
        outline += map(np.shape, [*numbers, *jax.tree.leaves(older)])
        return saved_state.Context(fixed, (older, templates), str(outline), numbers)

    def save(self, path: str | Path) -> None:
        """Write the monitor's state to a file, which is replaced only once the new one is whole."""
        saved_state.save(Path(path), (self._model, self._relations), self._context)

    def restore(self, path: str | Path) -> None:
        """Go on from a state that was saved by a monitor with the same arguments."""
        self._model, self._relations = saved_state.restore(Path(path), self._context)
