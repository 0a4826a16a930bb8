"""One method on a grid, as groups of cells that each share a compiled program."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Int

from zonojax.studies.trials.cell_table import Table
from zonojax.studies.trials.schedules import Batch

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ByCell(Generic[T]):
    """Picks a cell's pytree from the table of its group, on the host."""

    tables: Sequence[Table[T]]
    group_of: Int[np.ndarray, " cells"]

    def __getitem__(self, cell: int) -> T:
        return self.tables[self.group_of[cell]][cell]


class Groups:
    """What one method's trials need: a `Batch` for each group, and that group's cells."""

    def __init__(self, groups: Iterable[tuple[Sequence[int], Batch]]) -> None:
        self.cells, self.batches = zip(*sorted(groups, key=lambda group: group[0][0]))
        self.group_of = np.zeros(sum(map(len, self.cells)), int)
        for group, cells in enumerate(self.cells):
            self.group_of[cells] = group
        self.methods = ByCell([batch.methods for batch in self.batches], self.group_of)

    @property
    def is_certain(self) -> bool:
        """Whether the method is guaranteed in every cell."""
        return all(batch.methods[0].is_certain for batch in self.batches)

    def at(self, cell: int) -> Batch:
        """The batch that runs this cell."""
        return self.batches[self.group_of[cell]]
