"""A study's outcomes, counted as they arrive."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zonojax.core.diagnosis.inputs import NO_ALARM
from zonojax.errors import unknown
from zonojax.maths.numerics.pytrees import take
from zonojax.studies.trials.blind_trials import Advice, BlindTrials, mode_column
from zonojax.studies.trials.engine import Part
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.intervals import Z95, pooled_interval, wilson_interval
from zonojax.studies.trials.legend import by_method, legend
from zonojax.studies.trials.sight import Cause
from zonojax.studies.trials.study import SUMMARY_COLUMNS, TRIAL_COLUMNS, Study, most_steps
from zonojax.studies.trials.trial import BLINDNESS, SUMS, Status
from zonojax.wording import TABLE_FORMATS, format_table

if TYPE_CHECKING:
    import pandas

_COUNTS = (
    "trials",
    "isolated",
    "wrong",
    "failed",
    "step_sum",
    "detected",
    "false_alarms",
    "delay_sum",
    "violations",
    "mistaken",
    "blind",
    "blind_step_sum",
    "blind_unknown",
)


class Outline(NamedTuple):
    """What results need to know of their study."""

    methods: list[str]
    injected: list[str]
    grid: dict[str, list[float]]
    trials: int
    # Those of the longest cell.
    steps: int
    # For each injected mode: is it the first mode, and does a trial of it end at the alarm?
    healthy: list[bool]
    ends_at_alarm: list[bool]
    late_onset: bool
    closed_loop: bool = False
    scored: bool = False
    # The methods whose verdicts carry a risk, and whether some cell's truth may leave the model.
    statistical: Sequence[str] = ()
    beyond_model: bool = False
    # By method: who chose its inputs; and its fallbacks, and the promises that do not hold.
    inputs: Mapping[str, str] = {}
    remarks: Mapping[str, Sequence[str]] = {}
    # By name, the least and the greatest value that a trial may draw for a tolerance.
    tolerances: Mapping[str, Sequence[float]] = {}

    @classmethod
    def of(cls, study: Study, batches: Mapping[str, Groups]) -> "Outline":
        """The outline of this study."""
        modes = study.modes_at(0)
        watched = {mode.name for mode in modes if mode.watched}
        return cls(
            list(batches),
            study.injected,
            {axis: list(map(float, values)) for axis, values in study.grid.items()},
            study.trials,
            most_steps(study),
            [name == modes[0].name for name in study.injected],
            [study.stop == "alarm" or name not in watched for name in study.injected],
            any(scenario.truth.onset[1] > 0 for scenario in study.scenarios),
            any(scenario.problem.loop is not None for scenario in study.scenarios),
            study.score is not None,
            [name for name, groups in batches.items() if not groups.is_certain],
            not all(scenario.truth.within_model for scenario in study.scenarios),
        )

    def can_succeed(self, injection: int) -> bool:
        """False for a healthy plant in a detection study, which has nothing to detect."""
        return not (self.healthy[injection] and self.ends_at_alarm[injection])


def mean_of(total: float | np.ndarray, count: float | np.ndarray) -> float:
    """A mean, or NaN if there is nothing to average."""
    return float(total / count) if count else math.nan


def _mean_cell(total: int, count: int) -> str:
    return f"{total / count:.1f}" if count else "-"


class Results:
    """The outcomes of a study. Print it for the table of rates.

    A trial succeeds if it isolates the injected mode or, in a detection study, detects it.

    Attributes:
        outline: the methods, the injected modes and the grid.
        counts: arrays over method, injected mode and cell, by the summary's column names.
        sums: the same for the trials' `energy`, `tracking_loss` and `score`.
        info: the resolved study, versions, device and timings.
        folder: where the results are stored, if anywhere.
    """

    def __init__(
        self, outline: Outline, parts: Callable[[], Iterable[Part]], folder: Path | None = None
    ) -> None:
        self.outline, self.parts, self.folder = outline, parts, folder
        self.info: dict[str, Any] = {}
        self.cells = list(itertools.product(*outline.grid.values()))
        methods, injected = len(outline.methods), len(outline.injected)
        self.counts = {
            name: np.zeros((methods, injected, len(self.cells)), np.int64) for name in _COUNTS
        }
        self.sums = {name: np.zeros(self.counts["trials"].shape) for name in SUMS}
        self.blind = BlindTrials(outline.methods)
        # Successes by the step that they took, and trials that one method won and another lost.
        self.by_step = np.zeros((methods, injected, outline.steps + 1), np.int64)
        self.wins = np.zeros((methods, methods, injected), np.int64)
        # Sums of each draw's squared number of such trials, over its injected modes.
        self._squares = {
            name: np.zeros((methods, len(self.cells)), np.int64)
            for name in ("successes", "mistaken")
        }

    def add(self, part: Part) -> None:
        """Count a part's trials."""
        status, step, alarm_step, onset, violated, *sums, blind_step, cause, _ = (
            np.moveaxis(np.asarray(leaf), 1, 2) for leaf in part.outcomes
        )
        alarm, isolated = alarm_step != NO_ALARM, status == Status.ISOLATED
        detected = alarm & (alarm_step >= onset) & ~np.array(self.outline.healthy)[:, None]
        columns = [
            np.ones_like(status),
            isolated,
            status == Status.WRONG,
            status == Status.FAILED,
            step * isolated,
        ]
        columns += [detected, alarm & ~detected, (alarm_step - onset) * detected, violated]
        columns.append(status == Status.MISTAKEN)
        columns += [cause > 0, blind_step * (cause > 0), cause == Cause.UNKNOWN]
        of_draws = np.array(part.span) // self.outline.trials
        self.blind.add(part.outcomes, of_draws)
        cells, starts = np.unique(of_draws, return_index=True)
        for name, values in zip(_COUNTS, columns):
            self.counts[name][..., cells] += np.add.reduceat(
                values.astype(np.int64), starts, axis=2
            )
        for name, values in zip(SUMS, sums):
            self.sums[name][..., cells] += np.add.reduceat(values.astype(float), starts, axis=2)
        succeeded = isolated | (status == Status.DETECTED)
        np.add.at(self.by_step, (*np.nonzero(succeeded)[:2], step[succeeded]), 1)
        self.wins += (succeeded[:, None] & ~succeeded).sum(axis=-1)
        for name, values in ("successes", succeeded), ("mistaken", status == Status.MISTAKEN):
            squares = values.sum(axis=1) ** 2
            self._squares[name][:, cells] += np.add.reduceat(squares, starts, axis=1)

    @property
    def successes(self) -> Int[np.ndarray, "methods injected cells"]:
        """The numbers of trials that succeeded."""
        ends_at_alarm = np.array(self.outline.ends_at_alarm)[:, None]
        return np.where(ends_at_alarm, self.counts["detected"], self.counts["isolated"])

    def _index(self, kind: str, name: str) -> int:
        names = self.outline.methods if kind == "method" else self.outline.injected
        if name not in names:
            raise unknown(kind, name, names)
        return names.index(name)

    def of_method(self, method: str) -> "Results":
        """The results of one method alone."""
        index = self._index("method", method)

        def parts() -> Iterator[Part]:
            for part in self.parts():
                yield part._replace(outcomes=take(part.outcomes, [index]))

        own = Results(self.outline._replace(methods=[method]), parts)
        own.info = self.info
        for part in parts():
            own.add(part)
        return own

    def rate(self, method: str, injected: str | None = None) -> float:
        """A method's share of successes, for one injected mode or over all."""
        where = (
            self._index("method", method),
            slice(None) if injected is None else self._index("injected mode", injected),
        )
        return mean_of(self.successes[where].sum(), self.counts["trials"][where].sum())

    def error_rate(self, method: str) -> Float[np.ndarray, " 3"]:
        """The share of a method's trials that were mistaken, and the ends of its 95% interval."""
        index = self._index("method", method)
        mistaken, trials = (self.counts[name][index].sum() for name in ("mistaken", "trials"))
        ends = pooled_ends(self, "mistaken", lambda counts: counts[index].sum())
        return np.array([mistaken / trials, *ends])

    def table(self, format: str = "markdown") -> str:
        """The table of rates, with its intervals, as "markdown" or "latex"."""
        if format not in TABLE_FORMATS:
            raise unknown("table format", format, TABLE_FORMATS)
        differ = len(set(self.outline.inputs.values())) > 1
        notes = [*(self._inputs() if differ else []), *self._notes()]
        return TABLE_FORMATS[format](self._rate_rows(), 2, notes)

    def mean(self, price: str, method: str) -> float:
        """A method's mean "energy", "tracking_loss" or "score" over all its trials."""
        if price not in SUMS:
            raise unknown("price", price, SUMS)
        index = self._index("method", method)
        return mean_of(self.sums[price][index].sum(), self.counts["trials"][index].sum())

    @property
    def _prices(self) -> tuple[str, ...]:
        return SUMS if self.outline.scored else SUMS[:-1]

    def _free(self, name: str) -> str:
        """An axis from before a column came keeps its name."""
        return f"{name}_" if name in self.outline.grid else name

    def difference(self, method: str, baseline: str, injected: str) -> Float[np.ndarray, " 3"]:
        """The paired difference of two methods' rates, and the ends of its 95% interval."""
        a = self._index("method", method)
        b = self._index("method", baseline)
        mode = self._index("injected mode", injected)
        won = self.wins[a, b, mode]
        lost = self.wins[b, a, mode]
        trials = self.counts["trials"][a, mode].sum()
        # Agresti and Min add half a trial to each cell, so the interval holds for few trials too.
        middle = (won - lost) / (trials + 2)
        half = Z95 * np.sqrt(((won + lost + 1) / (trials + 2) - middle**2) / (trials + 2))
        return np.array([(won - lost) / trials, max(middle - half, -1), min(middle + half, 1)])

    def summary_rows(self) -> Iterator[list[object]]:
        """The header of the summary, then its rows."""
        added = ["violations", *(f"mean_{name}" for name in self._prices), "mistaken"]
        added += ["blind", "mean_blind_step"]
        yield [
            *SUMMARY_COLUMNS[:2],
            *self.outline.grid,
            *SUMMARY_COLUMNS[2:],
            *map(self._free, added),
        ]
        for at in np.ndindex(self.counts["trials"].shape):
            count = {name: int(values[at]) for name, values in self.counts.items()}
            means = {
                "mean_step": mean_of(count["step_sum"], count["isolated"]),
                "mean_delay": mean_of(count["delay_sum"], count["detected"]),
            }
            labels = [self.outline.methods[at[0]], self.outline.injected[at[1]], *self.cells[at[2]]]
            prices = [count["violations"] if count["violations"] >= 0 else math.nan]
            prices += [mean_of(self.sums[name][at], count["trials"]) for name in self._prices]
            figures = [(count | means)[name] for name in SUMMARY_COLUMNS[2:]]
            blind = [math.nan if count["blind_unknown"] else count["blind"]]
            blind.append(mean_of(count["blind_step_sum"], count["blind"]))
            yield [*labels, *figures, *prices, count["mistaken"], *blind]

    def summary(self) -> "pandas.DataFrame":
        """A data frame with a row for each method, injected mode and cell."""
        import pandas

        header, *rows = self.summary_rows()
        return pandas.DataFrame(rows, columns=header)

    def trial_columns(self, part: Part) -> dict[str, np.ndarray]:
        """A part's trials, column by column."""
        method, draw, injected = np.indices(part.outcomes.status.shape).reshape(3, -1)
        cell, trial = np.divmod(draw + part.start, self.outline.trials)
        status, *steps = (np.ravel(leaf) for leaf in part.outcomes[:4])
        statuses = np.array([status.name.lower() for status in Status], object)[status]
        prices = ("violated", *self._prices) if (part.outcomes.violated >= 0).all() else ()
        columns = {
            "method": np.array(self.outline.methods, object)[method],
            "injected": np.array(self.outline.injected, object)[injected],
            **dict(zip(self.outline.grid, np.array(self.cells)[cell].T)),
            **dict(zip(TRIAL_COLUMNS, [cell, trial, statuses, *steps])),
            **{self._free(name): np.ravel(getattr(part.outcomes, name)) for name in prices},
        }
        drawn = part.tolerances(self.outline.trials)
        later = list(zip(self.outline.tolerances, drawn[draw, injected].T))
        blind_step, cause, bits = (np.ravel(getattr(part.outcomes, name)) for name in BLINDNESS)
        causes = np.array([own.name.lower() if own else "" for own in Cause], object)
        modes = mode_column(self._advice, columns["method"], cell, bits)
        later += zip(BLINDNESS, [blind_step, causes[cause - Cause.UNKNOWN], modes])
        for name, values in later:
            while name in columns:
                name += "_"
            columns[name] = values
        return columns

    @property
    def _advice(self) -> Advice:
        return self.info.get("blindness", {})

    def trials(self) -> "pandas.DataFrame":
        """A data frame with a row for each trial."""
        import pandas

        return pandas.concat(
            [pandas.DataFrame(self.trial_columns(part)) for part in self.parts()], ignore_index=True
        )

    def __repr__(self) -> str:
        rows = self._rate_rows()
        notes = [*self._inputs(), *self._notes()]
        parts = format_table(rows, text_columns=2), legend(rows[0]), "\n".join(notes)
        return "\n\n".join(filter(None, [*parts, self._difference_table()]))

    def _inputs(self) -> list[str]:
        """Who chose each method's inputs."""
        inputs = {name: [text] for name, text in self.outline.inputs.items() if text}
        return by_method(self.outline.methods, inputs)

    def _notes(self) -> list[str]:
        """What no table of these results may go without."""
        outline = self.outline
        cells = [dict(zip(outline.grid, values)) for values in self.cells]
        blind = self.blind.remarks(self._advice, cells, outline.trials * len(outline.injected))
        remarks = by_method(outline.methods, outline.remarks) + by_method(outline.methods, blind)
        return [*self._caveats(), *remarks]

    def _caveats(self) -> list[str]:
        """What makes some verdicts less than certain."""
        lines = []
        if names := [name for name in self.outline.methods if name in self.outline.statistical]:
            lines.append(f"Statistical, and so not certain: {', '.join(names)}.")
        if self.outline.beyond_model:
            lines.append("Where the simulated plant may leave its model, no verdict is certain.")
        return (
            [*lines, "Errors that no guarantee covered are counted as mistaken."] if lines else []
        )

    def _error_cells(self, count: dict[str, Any]) -> dict[str, str]:
        cells = {}
        if self._caveats():
            low, high = wilson_interval(count["mistaken"], count["trials"])
            cells = {
                "mistaken": str(count["mistaken"]),
                "its 95% interval": f"{low if count['mistaken'] else 0:.2g} to {high:.2g}",
            }
        return cells | {name: str(count[name]) for name in ("wrong", "failed")}

    def _rate_rows(self) -> list[dict[str, str]]:
        outline, rows = self.outline, []
        for (m, method), (i, injected) in itertools.product(
            enumerate(outline.methods), enumerate(outline.injected)
        ):
            count = {name: values[m, i].sum() for name, values in self.counts.items()}
            low, high = wilson_interval(self.successes[m, i].sum(), count["trials"])
            # The rate of success comes first among these, and its interval is put after it.
            figures = {}
            if not all(outline.ends_at_alarm):
                isolated = count["isolated"] / count["trials"]
                figures["isolated"] = "-" if outline.ends_at_alarm[i] else f"{isolated:.3f}"
                figures["mean step"] = _mean_cell(count["step_sum"], count["isolated"])
            if any(outline.ends_at_alarm) or outline.late_onset:
                detected = count["detected"] / count["trials"]
                figures["detected"] = "-" if outline.healthy[i] else f"{detected:.3f}"
                figures["mean delay"] = _mean_cell(count["delay_sum"], count["detected"])
                figures["false alarms"] = str(count["false_alarms"])
            interval = f"{low:.3f} to {high:.3f}" if outline.can_succeed(i) else "-"
            rate, *others = figures.items()
            row = {"method": method, "injected": injected, "trials": f"{count['trials']:,}"}
            row.update([rate, ("95% interval", interval), *others])
            rows.append(row | self._price_cells(m, i) | self._error_cells(count))
        return rows

    def _price_cells(self, method: int, injected: int) -> dict[str, str]:
        """The price is shown for closed loops, and wherever there is something to say."""
        at, cells = (method, injected), {}
        for name in self._prices:
            if self.outline.closed_loop or name == "score":
                mean = mean_of(self.sums[name][at].sum(), self.counts["trials"][at].sum())
                cells[name.replace("_", " ")] = f"{mean:.3g}"
        if self.outline.closed_loop or (self.counts["violations"] > 0).any():
            cells["violations"] = str(self.counts["violations"][at].sum())
        return cells

    def _difference_table(self) -> str:
        outline, rows = self.outline, []
        pairs = list(itertools.combinations(outline.methods, 2))
        if len(outline.methods) > 4:  # With many methods, compare each with the first alone.
            pairs = pairs[: len(outline.methods) - 1]
        modes = [name for i, name in enumerate(outline.injected) if outline.can_succeed(i)]
        for (baseline, method), injected in itertools.product(pairs, modes):
            value, low, high = self.difference(method, baseline, injected)
            labels = {"paired difference": f"{method} minus {baseline}", "injected": injected}
            figures = {"rate": f"{value:+.3f}", "95% interval": f"{low:+.3f} to {high:+.3f}"}
            rows.append(labels | figures)
        return format_table(rows, text_columns=2)


def pooled_ends(
    results: Results, name: str, summed: Callable[[Int[np.ndarray, "methods cells"]], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval of the "successes" or the "mistaken" of all injected modes together.

    `summed` picks the methods, and sums over the cells that are wanted.
    """
    counts = results.successes if name == "successes" else results.counts[name]
    trials = results.counts["trials"]
    totals = map(summed, (counts.sum(axis=1), results._squares[name], trials.sum(axis=1)))
    return pooled_interval(*totals, trials.shape[1])  # type: ignore[call-arg, arg-type]
