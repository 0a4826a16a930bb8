"""From a study and its methods to the arrays that compiled trials take."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from zonojax.core.diagnosis.method import Method
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.runtime.devices import has_float64, slow_in_float64
from zonojax.maths.runtime.identity import has_users_code, program_digest
from zonojax.size_limits import check_limit
from zonojax.studies.trials.axes import takes_cell
from zonojax.studies.trials.cell_table import Table, grouped, structure_of
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.loops import check_loops
from zonojax.studies.trials.schedules import Batch
from zonojax.studies.trials.study import MethodLike, Study, groups_of
from zonojax.studies.trials.trial import Trace, seed_words
from zonojax.studies.trials.yardsticks import Yardsticks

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
                "differs between the cells becomes an array too. Use jnp.where, or make its field "
                "static."
            ) from error


def _other_leaves(method: Method) -> list[object]:
    """Its functions, strings and the like, which no table can hold for each cell."""
    return [leaf for leaf in jax.tree.leaves(method) if not eqx.is_array_like(leaf)]


def _programs(batch: Batch, designs: Sequence[Method]) -> list[str]:
    """What the batch traces to with the functions and text of each design."""
    program, first = _program(batch), _other_leaves(designs[0])
    return [
        program
        if _other_leaves(design) == first
        else _program(dataclasses.replace(batch, methods=_with_leaves_of(batch.methods, design)))
        for design in designs
    ]


def _with_leaves_of(table: Table[Method], design: Method) -> Table[Method]:
    pairs = zip(table.constants, jax.tree.leaves(design))
    constants = tuple(None if shared is None else own for shared, own in pairs)
    return dataclasses.replace(table, constants=constants)


def _designs(study: Study, name: str, method: MethodLike) -> Method | list[Method]:
    """The one method of all cells, or each cell's own."""
    if isinstance(method, Method):
        return method
    designs, arguments = [], 2 if takes_cell(method) else 1
    for cell, scenario in enumerate(study.scenarios):
        with study.naming_errors(cell), inside(f"method {name!r}"):
            designs.append(method(*(scenario.problem, study.cells[cell])[:arguments]))
    return designs


def _batches(
    study: Study, cells: list[int], tables: tuple[Table, Table], designs: Method | list[Method]
) -> Iterator[tuple[list[int], Batch]]:
    """The batch of these cells, or several if their designs differ in more than numbers."""
    precision = precision_of(study)
    own = [designs] if isinstance(designs, Method) else [designs[cell] for cell in cells]
    groups = grouped(cells, map(structure_of, own))
    if len(groups) == 1:
        scenarios, yardsticks = tables
        methods = Table.of(own, precision, cells)
        batch = Batch(scenarios, methods, seed_words(study.seed), yardsticks)
        is_users = has_users_code([own, study.scenarios[cells[0]]])
        programs = _programs(batch, own) if is_users else [""]
        groups = grouped(cells, programs)
    if len(groups) == 1:
        yield cells, dataclasses.replace(batch, program=programs[0])
        return
    _check_programs(len(groups))
    for group in groups:
        yield from _batches(study, group, _tables(study, group), designs)


def _tables(study: Study, cells: list[int]) -> tuple[Table, Table]:
    """The scenarios of these cells, and their yardsticks."""
    precision, scenarios = precision_of(study), [study.scenarios[cell] for cell in cells]
    yardsticks = [Yardsticks.of(scenario, precision) for scenario in scenarios]
    return Table.of(scenarios, precision, cells), Table.of(yardsticks, precision, cells)


def _check_programs(count: int) -> None:
    """Each program takes some hundreds of the 65,530 memory maps that Linux gives a process."""
    mend = "Cells that differ in sizes or parts each need their own. Give those axes fewer values."
    check_limit("programs for a grid's groups", count, mend)


def prepare(study: Study, methods: Mapping[str, MethodLike]) -> dict[str, Groups]:
    """Each method's batches, on the host. This runs the designs that it needs for each cell."""
    precision, groups, prepared = precision_of(study), groups_of(study), dict[str, Groups]()
    _check_programs(len(groups))
    tables = [(cells, _tables(study, cells)) for cells in groups]
    for name, method in methods.items():
        designs = _designs(study, name, method)
        with inside(f"method {name!r}"):
            own = Groups(found for table in tables for found in _batches(study, *table, designs))
        prepared[name] = own
        _check_programs(sum(len(one.cells) for one in prepared.values() if len(one.cells) > 1))
        for cells, batch in zip(own.cells, own.batches):
            problems = [study.scenarios[cell].problem for cell in cells]
            values = [study.cells[cell] for cell in cells]
            with study.naming_errors():
                check_loops(values, problems, precision, batch.methods[0].filter)
    return prepared
