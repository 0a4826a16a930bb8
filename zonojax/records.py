"""Results that were released as named tuples, and have gained fields since."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self


@dataclasses.dataclass
class Record(Sequence):
    """A dataclass that unpacks and indexes like a named tuple of its `_fields`.

    Its further fields are kept by `repr`, `_asdict` and `_replace`.
    """

    _fields: ClassVar[tuple[str, ...]]

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: Any) -> Any:
        return tuple(getattr(self, name) for name in self._fields)[index]

    @classmethod
    def _make(cls, values: Iterable[object]) -> Self:
        return cls(*values)

    def _asdict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)
