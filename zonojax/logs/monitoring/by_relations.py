"""A log's diagnosis by its relations, alone or beside a model's verdict."""

import numpy as np

from zonojax.logs.monitoring.bank_runner import Band
from zonojax.logs.monitoring.breaches import Account, joined
from zonojax.logs.monitoring.diagnosis_report import Diagnosis, Survey
from zonojax.logs.monitoring.verdict import Verdict
from zonojax.logs.reading.log import Log
from zonojax.maths.relations.checking import Checker
from zonojax.maths.relations.relations import Relations

_HEALTHY = "healthy"
# An input counts as an alarm's possible cause if it leaves its range this near to it.
_BEFORE, _AFTER = 64, 4
_LONG_OUTAGE, _MOST_TOLD, _MOST_BLIND = 32, 8, 0.1


def _account(relations: Relations, log: Log) -> Account:
    checker = Checker(relations, log.signals(), log.last_digits)
    return Account(checker, checker.breaches(), log.signal_names)


def _survey(account: Account, verdict: Verdict, log: Log) -> Survey:
    faults = [event.row for event in verdict.events if event.kind == "fault"]
    spans = [(row - _BEFORE, row + _AFTER) for row in faults] or [(0, verdict.rows)]
    outside = {name for span in spans for name in account.inputs_outside(*span)}
    checker, names, remarks = account.checker, account.names, []
    if checker.rounding.any():
        remarks.append(
            "The log has fewer digits than the fitted ones, and the bounds allow for that."
        )
    gaps = [
        f"{names[signal]} has no value in rows {log.row_of(first):,} to {log.row_of(last):,}"
        for signal, first, last in checker.outages(_LONG_OUTAGE)
    ]
    if len(gaps) > _MOST_TOLD:
        gaps[_MOST_TOLD:] = [f"and so for {len(gaps) - _MOST_TOLD} more signals"]
    cautions = [f"NOT WATCHED: {'; '.join(gaps)}."] if gaps else []
    if (share := checker.blindness()) > _MOST_BLIND:
        cautions.append(
            f"WEAKLY WATCHED: missing or rounded values more than double {share:.0%} of the "
            "bounds, so a fault could hide. Give a fuller log, or fit without the poor signals."
        )
    margins = account.breaches.margins[log.row_samples]
    ordered = [name for name in account.names if name in outside]
    return Survey(margins, ordered, checker.relations.alone, remarks, cautions)


def with_signals(verdict: Verdict, band: Band, outputs: np.ndarray, log: Log) -> Verdict:
    """A model's verdict, with the outputs by how far out they are at each fault."""
    events = []
    for event in verdict.events:
        if event.kind == "fault":
            lower, upper = (np.asarray(end[event.row]) for end in band[:2])
            with np.errstate(all="ignore"):
                far = np.nan_to_num(
                    np.abs(2 * outputs[event.row] - lower - upper) / (upper - lower)
                )
            worst = np.argsort(-far, kind="stable")[: max(1, (far > 1).sum())]
            signals = tuple(log.output_names[index] for index in worst)
            event = event._replace(signals=signals, suspects=tuple(log.signal_names))
        events.append(event)
    return verdict._replace(events=tuple(events))


def with_relations(
    verdict: Verdict, modes: tuple[str, ...], relations: Relations, log: Log
) -> tuple[Verdict, Survey]:
    """A model's verdict, with what the relations add."""
    account = _account(relations, log)
    events = account.with_names(joined(verdict.events, account, modes))
    if events and (verdict.alarm_row is None or events[0].row < verdict.alarm_row):
        margin = float(account.breaches.margins[events[0].row].max())
        verdict = verdict._replace(alarm_row=events[0].row, margin=margin, unseen=())
        verdict = verdict._replace(consistent=events[0].consistent)
    verdict = verdict._replace(events=events)
    return verdict, _survey(account, verdict, log)


def by_relations_alone(relations: Relations, log: Log) -> Diagnosis:
    """The diagnosis for a study that has no model."""
    account = _account(relations, log)
    events, margins = (
        account.with_names(account.events(_HEALTHY)),
        account.breaches.margins.max(axis=1),
    )
    alarm = events[0].row if events else None
    margin = float(margins[: None if alarm is None else alarm + 1].max())
    consistent = () if events else (_HEALTHY,)
    verdict = Verdict(len(margins), alarm, consistent, (), margin, np.zeros(0), events=events)
    nothing = np.broadcast_to(np.nan, (len(margins), len(log.output_names)))
    band = Band(nothing, nothing, margins)  # type: ignore[arg-type]
    return Diagnosis(verdict, _HEALTHY, log, band, survey=_survey(account, verdict, log))
