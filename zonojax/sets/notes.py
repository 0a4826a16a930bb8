"""Notes on immutable objects, kept outside them so that their pytrees stay as they are."""

import weakref
from typing import Generic, TypeVar

T = TypeVar("T")


class Notes(Generic[T]):
    """A note for each of some objects, for as long as it lives. A copy of the object has none."""

    def __init__(self) -> None:
        self._by_identity: dict[int, T] = {}

    def put(self, owner: object, note: T) -> None:
        """Attach the note."""
        self._by_identity[id(owner)] = note
        weakref.finalize(owner, self._by_identity.pop, id(owner), None)

    def get(self, owner: object) -> T | None:
        """The object's note, if it has one."""
        return self._by_identity.get(id(owner))
