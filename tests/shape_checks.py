"""An import hook that holds the package's functions to their shape annotations.

jaxtyping compares the ranks, named sizes and kinds of dtype, over the arguments and the result of
a call together. Its own hook would wrap every function, and would insist on the class of an array.
Here NumPy and JAX arrays count alike, and what is not an array is let through. A call is checked
when it has returned, so a function that refuses a wrong shape still does so in its own words.
"""

import ast
import functools
import sys
import types
import typing
from collections.abc import Sequence
from importlib.machinery import PathFinder, SourceFileLoader

import jax
import numpy as np
from jaxtyping import AbstractArray, AnnotationError, jaxtyped

ARRAYS = (np.ndarray, np.generic, jax.Array, jax.core.Tracer)


class ShapeError(BaseException):
    """Not an `Exception`, which the package would catch and report as a method's failure."""


def complain(function, problem):
    raise ShapeError(f"{function.__module__}.{function.__qualname__}: {problem}")


def _is_shape(annotation):
    return isinstance(annotation, type) and issubclass(annotation, AbstractArray)


def _finder(annotation):
    """A function from a value to its arrays, each with the shapes that it may have; or None."""
    origin = typing.get_origin(annotation)
    members = typing.get_args(annotation)
    if _is_shape(annotation):
        return _array_finder((annotation,), ())
    if origin in (typing.Union, types.UnionType):
        if shapes := tuple(filter(_is_shape, members)):
            return _array_finder(shapes, members)
        return next(filter(None, map(_finder, members)), None)
    if origin not in (tuple, list, Sequence) or not any(finders := list(map(_finder, members))):
        return None
    is_uniform = origin is not tuple or members[-1] is ...

    def find(value):
        if not isinstance(value, tuple | list):
            return []
        pairs = zip(finders[:1] * len(value) if is_uniform else finders, value)
        return [found for finder, entry in pairs if finder for found in finder(entry)]

    return find


@functools.cache
def _array_finder(shapes, alternatives):
    options = tuple(shape.dtype[typing.Any, shape.dim_str] for shape in shapes)
    numbers = np.generic if {float, int, bool} & set(alternatives) else ()

    def find(value):
        is_array = isinstance(value, ARRAYS) and not isinstance(value, numbers)
        return [(options, value.shape, value.dtype)] if is_array else []

    return find


def _fits(array, option):
    try:
        return isinstance(array, option)
    except AnnotationError:  # A size such as "steps+1", where no other axis tells `steps`.
        return True


def _misfit(arrays):
    """What is wrong with the first array that does not fit, in words."""

    def has_formula(found):
        return any(sign in option.dim_str for option in found[1] for sign in "+-*")

    with jaxtyped("context"):
        for name, options, shape, dtype in sorted(arrays, key=has_formula):
            array = types.SimpleNamespace(shape=shape, dtype=dtype)
            if not any(_fits(array, option) for option in options):
                wanted = " or ".join(f'{one.dtype.__name__} "{one.dim_str}"' for one in options)
                shapes = ", ".join(f"{name} {shape}" for name, _, shape, _ in arrays)
                return f"{name} is {dtype} {shape}, not {wanted}. The call had {shapes}."
    return None


_fitting = set()


def checked(function):
    """The function, wrapped if it has a shape annotation."""
    finders = {name: _finder(annotation) for name, annotation in function.__annotations__.items()}
    finders = {name: finder for name, finder in finders.items() if finder}
    if not finders:
        return function
    code = function.__code__
    positional = code.co_varnames[: code.co_argcount]

    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        result = function(*arguments, **keywords)
        values = {**dict(zip(positional, arguments)), **keywords, "return": result}
        arrays = tuple(
            (name, *found) for name, find in finders.items() for found in find(values.get(name))
        )
        if arrays not in _fitting:
            if problem := _misfit(arrays):
                complain(function, problem)
            else:
                _fitting.add(arrays)
        return result

    return wrapper


class _Loader(SourceFileLoader):
    """Puts `checked` on each function, below its other decorators."""

    def source_to_code(self, data, path):
        tree = ast.parse(data, path)
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                decorator = ast.Name("__checked__", ast.Load())
                node.decorator_list.append(ast.copy_location(decorator, node))
        return compile(tree, path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module.__checked__ = checked
        super().exec_module(module)

    # Its bytecode is kept apart from what an ordinary import reads.
    def get_data(self, path):
        return super().get_data(_apart(path))

    def set_data(self, path, data, **options):
        super().set_data(_apart(path), data, **options)


def _apart(path):
    return path.removesuffix("pyc") + "opt-shapes.pyc" if path.endswith(".pyc") else path


class _Finder:
    def find_spec(self, name, path, target=None):
        if not name.startswith("zonojax."):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


def install():
    sys.meta_path.insert(0, _Finder())
