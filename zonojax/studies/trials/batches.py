"""From a study and its methods to the arrays that compiled trials take."""

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from zonojax.core.diagnosis.method import Method
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.runtime.devices import has_float64, slow_in_float64
from zonojax.maths.runtime.identity import has_users_code, program_digest
from zonojax.studies.trials.cell_table import Table
from zonojax.studies.trials.loops import check_loops
from zonojax.studies.trials.schedules import Batch
from zonojax.studies.trials.study import MethodLike, Study
from zonojax.studies.trials.trial import Trace, seed_words

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def precision_of(study: Study) -> str:
    """The study's precision, or else float64 where the device is fast in it."""
    if study.precision == "float64" and not has_float64():
        raise InputError("this device has no float64. Use --precision float32.")
    return study.precision or ("float64" if has_float64() and not slow_in_float64() else "float32")


def _one_trial(batch: Batch, index: jax.Array) -> Trace:
    return batch.trial(index, index, jax.random.key(0)).trace()


def _program(batch: Batch) -> str:
    with float64_enabled(batch.precision == "float64"):
        try:
            return program_digest(_one_trial, batch, jnp.int32(0))
        except _NEEDS_A_VALUE as error:
            if not any(batch.methods.varies):
                raise
            raise InputError(
                "a part needs the value of an array, as for an `if` or a size. A number that "
                "differs between the cells becomes an array too. Use jnp.where, or run the cells "
                "as separate studies."
            ) from error


def _other_leaves(method: Method) -> list[object]:
    """Its functions, strings and the like, which no table can hold for each cell."""
    return [leaf for leaf in jax.tree.leaves(method) if not eqx.is_array_like(leaf)]


def _identified(batch: Batch, designs: Sequence[Method], study: Study) -> Batch:
    """The batch with its `program`, which must be that of every cell's design."""
    program, first = _program(batch), _other_leaves(designs[0])
    for cell, design in enumerate(designs):
        if _other_leaves(design) != first:
            theirs = _with_leaves_of(batch.methods, design)
            if _program(dataclasses.replace(batch, methods=theirs)) != program:
                with study.naming_errors(cell):
                    raise InputError(
                        "the method's functions or text differ from those of the first cell, but "
                        "all cells share one program. Put what differs into a field of numbers."
                    )
    return dataclasses.replace(batch, program=program)


def _with_leaves_of(table: Table[Method], design: Method) -> Table[Method]:
    pairs = zip(table.constants, jax.tree.leaves(design))
    constants = tuple(None if shared is None else own for shared, own in pairs)
    return dataclasses.replace(table, constants=constants)


def prepare(study: Study, methods: Mapping[str, MethodLike]) -> dict[str, Batch]:
    """Each method's batch, on the host. This runs whatever design a method needs for each cell."""
    precision, batches = precision_of(study), {}
    scenarios = Table.of(study.scenarios, precision)
    problems = [scenario.problem for scenario in study.scenarios]
    for name, method in methods.items():
        if isinstance(method, Method):
            designs = [method]
        else:
            designs = []
            for cell, scenario in enumerate(study.scenarios):
                with study.naming_errors(cell), inside(f"method {name!r}"):
                    designs.append(method(scenario.problem))
        with inside(f"method {name!r}"):
            batch = Batch(scenarios, Table.of(designs, precision), seed_words(study.seed))
            is_users = has_users_code([designs, study.scenarios[0]])
            batches[name] = _identified(batch, designs, study) if is_users else batch
        with study.naming_errors():
            check_loops(study.cells, problems, precision, designs[0].filter)
    return batches
