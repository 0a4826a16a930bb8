"""pandas, imported at its first use, since most studies run without it."""

import importlib
from typing import TYPE_CHECKING, TypeAlias


class _Later:
    def __getattr__(self, name: str) -> object:
        return getattr(importlib.import_module("pandas"), name)


if TYPE_CHECKING:
    import pandas
else:
    pandas = _Later()

Column: TypeAlias = "pandas.Series"
Frame: TypeAlias = "pandas.DataFrame"
