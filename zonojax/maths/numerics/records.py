"""A module whose fields are quick to read. A grid's cells read them some 100,000 times."""

from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx


class Record(eqx.Module):
    """An Equinox module that leaves only its methods to Equinox, which makes pytrees of them."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            return super().__getattribute__(name) if type(found) is MethodType else found
