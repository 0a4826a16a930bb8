"""The shapes that a kernel takes and gives, which are checked before any of its forms runs."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace

from zonojax.errors import InputError

Shape = tuple[int, ...]
# From the sizes of the named axes, and the options, to whether they fit together.
Condition = Callable[[SimpleNamespace], bool]


class Signature:
    """Names for the axes of each argument and result. Axes of one name have one size.

    Args:
        arguments: the axes of each argument, such as `{"block": "n q"}`.
        results: the axes of each result. An option's name stands for its value.
        options: the whole numbers and flags that all forms get, with their defaults.
        conditions: what else must hold, by the words that say so.
    """

    def __init__(
        self,
        arguments: Mapping[str, str],
        results: Sequence[str],
        options: Mapping[str, int] = {},
        conditions: Mapping[str, Condition] = {},
    ) -> None:
        self.arguments, self.results = arguments, results
        self.options, self.conditions = options, conditions

    def sizes(self, shapes: Sequence[Shape], options: Mapping[str, int]) -> dict[str, int]:
        """The options and the size of each named axis, if arguments of these shapes fit."""
        if len(shapes) != len(self.arguments):
            raise TypeError(f"give {', '.join(self.arguments)}, not {len(shapes)} arrays")
        sizes = dict(options)
        for (name, axes), shape in zip(self.arguments.items(), shapes):
            names = axes.split()
            if len(shape) != len(names):
                raise InputError(f"{name} has shape {shape}. Give it {len(names)} axes.")
            wanted = tuple(sizes.setdefault(axis, size) for axis, size in zip(names, shape))
            if shape != wanted:
                raise InputError(f"{name} has shape {shape}. Give it the shape {wanted}.")
        for words, holds in self.conditions.items():
            if not holds(SimpleNamespace(**sizes)):
                raise InputError(f"{words.format(**sizes)}.")
        return sizes

    def result_shapes(self, shapes: Sequence[Shape], options: Mapping[str, int]) -> list[Shape]:
        """The shapes of the results, if arguments of these shapes fit."""
        sizes = self.sizes(shapes, options)
        return [tuple(sizes[axis] for axis in axes.split()) for axes in self.results]
