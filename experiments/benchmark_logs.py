"""Four public benchmarks as data frames, and one way to score a detector on them."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas
import scipy.io

# The organisers' start and hours. Some show one row before their hour, so all start there.
_ATTACKS = {
    "13/09/16 23": 50,
    "26/09/16 11": 24,
    "09/10/16 09": 60,
    "29/10/16 19": 94,
    "26/11/16 17": 60,
    "06/12/16 07": 94,
    "14/12/16 15": 110,
}
_QUIET_ROWS, _SETTLING_ROWS = 32, 64


class Run(NamedTuple):
    log: Any
    faults: list[range]
    # The rows before this were trained on.
    scored_from: int = 0


class Case(NamedTuple):
    healthy: list
    inputs: list[str]
    runs: list[Run]


def tennessee_eastman(folder: Path) -> Iterator[Case]:
    names = [f"xmeas{n}" for n in range(1, 42)] + [f"xmv{n}" for n in range(1, 12)]
    runs = [
        Run(
            pandas.DataFrame(np.loadtxt(path), columns=names),
            [range(160, 960)] * ("d00" not in path.name),
        )
        for path in sorted(folder.glob("tep/*_te.dat.gz"))
    ]
    yield Case(
        [pandas.DataFrame(np.loadtxt(folder / "tep/d00.dat.gz").T, columns=names)], names[41:], runs
    )


def skab(folder: Path, pattern: str = "*", columns: slice = slice(1, 9)) -> Iterator[Case]:
    for path in sorted(folder.glob(f"skab-8-sensors/{pattern}.csv.gz")):
        table = pandas.read_csv(path, sep=";")
        faulty, log = np.flatnonzero(table.anomaly), table.iloc[:, columns]
        yield Case([log[:400]], [], [Run(log, [range(faulty[0], faulty[-1] + 1)], 400)])


def skab_flow(folder: Path) -> Iterator[Case]:
    return skab(folder, "valve*", slice(8, 9))


def batadal(folder: Path) -> Iterator[Case]:
    healthy, attacked = (
        pandas.read_csv(folder / f"batadal/BATADAL_dataset0{n}.csv.gz", skipinitialspace=True)
        for n in (3, 4)
    )
    starts = {list(attacked.DATETIME).index(when): hours for when, hours in _ATTACKS.items()}
    run = Run(
        attacked.iloc[:, 1:44], [range(row - 1, row + hours) for row, hours in starts.items()]
    )
    yield Case([healthy.iloc[:, 1:44]], list(healthy.filter(regex="^S_")), [run])


def cranfield(folder: Path) -> Iterator[Case]:
    """The healthy starts of each fault's first run stand in for the training file."""
    healthy, runs = [], []
    for path in sorted(folder.glob("cranfield/FaultyCase*.mat")):
        file = scipy.io.loadmat(path)
        for name in sorted(key for key in file if key.startswith("Set")):
            log, size = (
                pandas.DataFrame(file[name][:, :23]).add_prefix("v"),
                file[f"EvoFault{name[3:]}"].ravel(),
            )
            faulty = np.flatnonzero(size != size[0])
            trained = min(faulty[0], 2243) if name.endswith("_1") else 0
            healthy += [log[:trained]] if trained else []
            runs.append(Run(log, [range(faulty[0], faulty[-1] + 1)], trained))
    yield Case(healthy, ["v19", "v20", "v21"], runs)


def score(cases: list[Case], detector: Callable[[Case], Callable]) -> dict[str, float]:
    """Faults found, false alarms, and the share of faulty rows missed.

    No alarm is false while a plant settles after a fault, or after the only fault of a run.
    """
    found, false, faulty = 0, 0, []
    for case in cases:
        flags_of = detector(case)
        for log, faults, scored_from in case.runs:
            is_healthy = np.arange(len(log)) >= scored_from
            flags = flags_of(log) & is_healthy
            for fault in faults:
                found += flags[fault].any() and not flags[fault.start - 3 : fault.start].any()
                faulty.append(flags[fault])
                is_healthy[
                    fault.start : fault.stop + _SETTLING_ROWS if len(faults) > 1 else None
                ] = False
            rows = np.flatnonzero(flags)
            false += is_healthy[rows[np.diff(rows, prepend=-np.inf) > _QUIET_ROWS]].sum()
    return {"found": found, "false": false, "missed": 1 - np.concatenate(faulty).mean()}
