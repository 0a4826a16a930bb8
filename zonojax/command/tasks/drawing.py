"""The figures of a results folder."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import zonojax.command.plot as plot
from zonojax.command.files.folder import load_results
from zonojax.command.files.study_file import study_from_tables
from zonojax.command.plot.figures import import_in_background, save
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.errors import InputError, unknown
from zonojax.studies.parsing.writing import FORMATS
from zonojax.studies.trials.engine import Engine
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.replay import Replay
from zonojax.studies.trials.results import Results
from zonojax.studies.trials.study import Study

# A longer trial is too long to draw, and its trace too large to keep for that.
_MAX_DRAWN_STEPS = 2000


def example_method(names: list[str]) -> str:
    """The first method, unless that is the one that does not probe."""
    return next((name for name in names if name != "passive"), names[0])


def example_trial(study: Study, batches: Mapping[str, Groups]) -> Replay | None:
    """The trial for the figures: the middle cell's first, with the first fault."""
    name, healthy = example_method(list(batches)), study.modes_at(0)[0].name
    injection = next((index for index, mode in enumerate(study.injected) if mode != healthy), 0)
    cell = len(study.cells) // 2
    if study.steps_at(cell) > _MAX_DRAWN_STEPS:
        return None
    try:
        return Replay.of(batches[name], name, study.injected, cell, injection, 0)
    except InputError:  # The trace is past the limits.
        return None


def _detects(results: Results) -> bool:
    return any(results.outline.ends_at_alarm) or results.outline.late_onset


def _write(
    figures: Mapping[str, Callable], subject: Results | Replay, folder: Path, format: str
) -> list[Path]:
    paths = [folder / f"{name}.{format}" for name in figures]
    for draw, path in zip(figures.values(), paths):
        save(draw(subject), path)
    return paths


def _draw_rates(results: Results, folder: Path, format: str) -> list[Path]:
    figures: dict[str, Callable] = {"success-maps": plot.success_maps, "steps": plot.steps}
    if _detects(results):
        figures["delays"] = plot.delays
    if results.outline.statistical or results.outline.beyond_model:
        figures["trade-off"] = plot.trade_off
        if len(results.cells) > 1:
            figures["errors"] = plot.errors
    if results.outline.closed_loop:
        figures["costs"] = plot.costs
    if results.outline.tolerances:
        figures["tolerances"] = plot.tolerances
    return _write(figures, results, folder, format)


def _draw_example(example: Replay | None, detects: bool, folder: Path, format: str) -> list[Path]:
    if example is None:
        return []
    figures: dict[str, Callable] = {}
    if example.loop is not None:
        figures["limits"] = plot.closed_loop
    figures["replay"] = plot.replay
    if detects:
        figures |= {"state-bounds": plot.state_bounds, "residuals": plot.residuals}
    return _write(figures, example, folder, format)


def redraw(folder: str | Path, format: str = "png") -> list[Path]:
    """Draw a results folder's figures again, as "png", "pdf" or "svg", and return their paths.

    Examples:
        >>> _ = zj.run("four-tank", methods=["aafd"], trials=10, out="for-the-paper")
        >>> zj.redraw("for-the-paper", "pdf")[0].name
        'success-maps.pdf'
    """
    if format.lower() not in FORMATS:
        raise unknown("figure format", format, FORMATS)
    results, example = load_results(folder), None
    if results.info.get("from_file"):
        try:
            study = study_from_tables(results.info["study"], str(folder), Path())
            example = example_trial(
                *study_and_batches(study, {"methods": [example_method(results.outline.methods)]})
            )
        except InputError as error:
            warnings.warn(f"the replayed trial is left out: {error}", stacklevel=2)
    place = Path(folder), format.lower()
    return _draw_rates(results, *place) + _draw_example(example, _detects(results), *place)


class RunFigures:
    """The figures of a run. Those of the example need no results, so they can come early.

    The example is replayed in the background. All drawing stays in the caller's thread, as
    matplotlib's windows require.
    """

    def __init__(self, engine: Engine, results: Results, folder: Path) -> None:
        self._results, self._folder = results, folder
        self._example = ThreadPoolExecutor(1).submit(self._prepare, engine)
        self._has_example = False

    @staticmethod
    def _prepare(engine: Engine) -> Replay | None:
        engine.under_way.wait()
        importing = import_in_background()
        example = example_trial(engine.study, engine.batches)
        importing.join()
        return example

    def _add_example(self) -> None:
        if not self._has_example:
            _draw_example(self._example.result(), _detects(self._results), self._folder, "png")
            self._has_example = True

    def draw_what_is_ready(self) -> None:
        """Draw the example if it is there. A failure of its replay must not stop the trials."""
        if self._example.done() and self._example.exception() is None:
            self._add_example()

    def finish(self) -> None:
        """Draw the rest, once all trials are counted and the engine is under way."""
        _draw_rates(self._results, self._folder, "png")
        self._add_example()
