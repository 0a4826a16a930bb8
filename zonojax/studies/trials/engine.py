"""Cuts a study into blocks, and keeps every core or local device busy with them."""

import dataclasses
import itertools
import queue
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from zonojax.errors import inside
from zonojax.maths.kernels.native.cuda.forms import has_cuda_kernels
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.numerics.pytrees import is_scratch, stack, take
from zonojax.maths.runtime import cache, compiler
from zonojax.maths.runtime.devices import kernel_path, on_cpu, on_cuda, usable_cores
from zonojax.maths.runtime.identity import tracing
from zonojax.studies.trials.batches import precision_of
from zonojax.studies.trials.drawn import Drawn
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.schedules import (
    Batch,
    Block,
    run_in_lanes,
    run_in_lockstep,
    shares_sets,
)
from zonojax.studies.trials.sharing import in_shared_form
from zonojax.studies.trials.sight import Cause
from zonojax.studies.trials.study import Study, most_steps
from zonojax.studies.trials.trial import BLINDNESS, Outcome, TrialState


class Part(NamedTuple):
    """Finished trials. Draw number `cell * trials + index` is `start` in the first row.

    Each array of `outcomes` has the axes method, draw and injected mode.
    """

    start: int
    outcomes: Outcome
    drawn: Drawn | None = None

    @property
    def span(self) -> range:
        """The draw numbers."""
        return range(self.start, self.start + self.outcomes.status.shape[1])

    def tolerances(self, trials: int) -> Float[np.ndarray, "draws injected names"]:
        """The drawn values in physical units, for a study with so many trials in a cell."""
        if self.drawn is None:
            return np.zeros((*self.outcomes.status.shape[1:], 0))
        return self.drawn.values(np.arange(self.start, self.span.stop) // trials)


class Layout(NamedTuple):
    """The shape of a compiled block: `rows` rows of `width` trials, `at_once` side by side."""

    lockstep: bool
    rows: int
    width: int
    at_once: int


def run_block(batch: Batch, block: Block, layout: Layout) -> Outcome:
    """The compiled part of a study."""
    with tracing(batch.program):
        if layout.lockstep:
            return run_in_lockstep(batch, block, layout.width, layout.at_once)
        return run_in_lanes(batch, block, layout.at_once)


_run_block = compiler.jit_with(compiler.FOR_STUDIES, stored=True)(run_block)


def _whole_outcomes(batch: Batch, block: Block, layout: Layout) -> Outcome:
    """A block's trials on the host. If a glance leaves their blindness open, they run again."""

    def outcomes(own: Batch) -> Outcome:
        found = jax.device_get(_run_block(own, block, layout))
        return take(found, np.arange(layout.width) < block.counts[:, None])

    first = outcomes(batch)
    is_open = first.blind_cause == Cause.UNKNOWN
    if not is_open.any():
        return first
    second = outcomes(dataclasses.replace(batch, watchful=True))
    # The second program may round otherwise, so it changes nothing else.
    found = {n: np.where(is_open, getattr(second, n), getattr(first, n)) for n in BLINDNESS}
    return first._replace(**found)  # type: ignore[arg-type]


@eqx.filter_jit
def _first_state(batch: Batch) -> TrialState:
    with tracing(batch.program):
        return batch.trial(jnp.int32(0), jnp.int32(0), jax.random.key(0)).begin()


def _state_bytes(batch: Batch) -> tuple[int, int]:
    """The memory that one trial's state takes: without its scratch arrays, and that of those."""

    def size(tree: PyTree) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    state = eqx.filter_eval_shape(_first_state, batch)
    scratch = size(list(filter(is_scratch, jax.tree.leaves(state, is_leaf=is_scratch))))
    return size(state) - scratch, scratch


def block_draws(study: Study) -> int:
    """The draws in one block: enough to hide its overhead, and few enough to report progress."""
    trial_steps = 40_000 if on_cpu() else 4_000_000
    draws = trial_steps // (most_steps(study) * len(study.injected))
    return max(64, 1 << (draws + 1).bit_length() - 1)


def choose_layout(batch: Batch, study: Study, cells: int | None = None) -> Layout:
    """A layout that suits the device: within the cache on a CPU, and wide on an accelerator.

    The batch has so many `cells`, by default all the study's.
    """
    cells = cells or len(study.cells)
    lockstep = shares_sets(batch.scenarios[0].problem, batch.methods[0])
    state_bytes, scratch = cache.remembered(_state_bytes, batch)
    small = on_cpu()
    draws = block_draws(study)
    # A step touches little of the scratch arrays, so they hardly count against a CPU's cache.
    state_bytes += scratch // 16 if small else scratch
    if not small:  # Idle lanes cost an accelerator as much as busy ones.
        own = -(-cells * study.trials // jax.device_count())
        draws = min(draws, max(64, 1 << (own - 1).bit_length()))
    fit = max(1, (3_000_000 if small else 200_000_000) // state_bytes)
    if not lockstep or study.trials * batch.injections < 8:
        jobs = draws if small else draws * batch.injections
        lanes = min(64 if small else 16_384, jobs, max(4, 1 << fit.bit_length() - 1))
        return Layout(False, draws, 1, lanes)
    most = max(
        4, min(256 if small else 16_384, draws, (4 if small else 32) * fit) // batch.injections
    )
    rows_a_cell = -(-study.trials // most)
    width = min(most, -(-study.trials // (16 * rows_a_cell)) * 16)
    rows = max(1, draws // width)
    if small:
        return Layout(True, rows, width, 1)
    rows = min(2 * rows, -(-cells * rows_a_cell // jax.device_count()))
    rounds = -(-rows // max(1, fit // width))
    at_once = -(-rows // rounds)
    # `lax.map` would compile a remainder of rows a second time.
    return Layout(True, rounds * at_once, width, at_once)


def _blocks(draws: Int[np.ndarray, " draws"], trials: int, layout: Layout) -> Iterator[Block]:
    """Blocks of this layout that hold these draws, in order. Only whole cells may be skipped."""
    places = np.flatnonzero((draws % trials % layout.width == 0) | (draws == draws[:1]))
    starts, counts = draws[places], np.diff(places, append=len(draws))
    columns = np.array([starts // trials, starts % trials, counts], np.int32)
    for first in range(0, max(1, len(starts)), layout.rows):
        rows = columns[:, first : first + layout.rows]
        yield Block(*np.pad(rows, ((0, 0), (0, layout.rows - rows.shape[1]))))


class Engine:
    """Runs a study's methods on the local devices, with one thread for each core or accelerator."""

    def __init__(self, study: Study, batches: Mapping[str, Groups]) -> None:
        self.study, self.batches = study, dict(batches)
        self.precision = precision_of(study)
        devices = jax.local_devices()
        count = max(len(devices), usable_cores()) if on_cpu() else len(devices)
        self.workers = list(itertools.islice(itertools.cycle(devices), count))
        self.compile_seconds = dict.fromkeys(batches, 0.0)
        self.run_seconds = dict.fromkeys(batches, 0.0)
        # By method and group of cells.
        self._layouts: dict[tuple[str, int], Layout] = {}
        self._loaded: dict[tuple[str, int, jax.Device], Batch] = {}
        self._has_cuda_kernels: dict[tuple[str, int], bool] = {}
        self._compiling_since: dict[str, float] = {}
        self._clock_lock = threading.Lock()
        # This keeps the methods in order, so that the one that runs first is compiled first.
        self._loading_lock = threading.Lock()
        # Set once the first method has compiled, or failed to: other tracing would delay that.
        self.under_way = threading.Event()

    def _run_group(
        self, name: str, group: int, device: jax.Device, draws: Int[np.ndarray, " draws"]
    ) -> Iterator[Outcome]:
        layout, batch = self._layouts[name, group], self._loaded[name, group, device]
        for block in _blocks(draws, self.study.trials, layout):
            with float64_enabled(self.precision == "float64"):
                outcome = _whole_outcomes(batch, block, layout)
            yield outcome

    def _run(self, name: str, device: jax.Device, span: range) -> Outcome:
        """The span's outcomes, worked out group by group and put back in the draws' order."""
        draws, pieces = np.arange(span.start, span.stop), list[Outcome]()
        groups = self.batches[name].group_of[draws // self.study.trials]
        for group in np.unique(groups).tolist():
            pieces += self._run_group(name, group, device, draws[groups == group])
        outcomes = Outcome(*map(np.concatenate, zip(*pieces)))  # type: ignore[arg-type]
        if groups.min() == groups.max():
            return outcomes
        return take(outcomes, np.argsort(np.argsort(groups, kind="stable")))

    def _compile(self, name: str, group: int, device: jax.Device) -> None:
        started = self._compiling_since.setdefault(name, time.perf_counter())
        cells, no_draws = self.batches[name].cells[group], np.arange(0)
        with (
            float64_enabled(self.precision == "float64"),
            self.study.naming_errors(cells[0]),
            inside(f"method {name!r}"),
        ):
            with self._loading_lock:
                batch = in_shared_form(self.batches[name].batches[group], cells)
                layout = self._layouts[name, group] = choose_layout(batch, self.study, len(cells))
                batch = self._loaded[name, group, device] = jax.device_put(batch, device)
            next(self._run_group(name, group, device, no_draws))
            if on_cuda():
                (block,) = _blocks(no_draws, self.study.trials, layout)
                lowered = _run_block.lower(batch, block, layout)  # type: ignore[attr-defined]
                self._has_cuda_kernels[name, group] = has_cuda_kernels(lowered.as_text())
        self.compile_seconds[name] = max(self.compile_seconds[name], time.perf_counter() - started)

    def kernels(self) -> str:
        """The form of the kernels that the compiled methods have, or else the one to expect."""
        if not self._has_cuda_kernels:
            return kernel_path()
        if not any(self._has_cuda_kernels.values()):
            return "jax"
        return "cuda" if kernel_path() == "cuda" else "cuda, then jax"

    def compile(self, pool: ThreadPoolExecutor) -> dict[str, list[Future]]:
        """Start compiling every method for every group of cells and device, in order."""
        devices = dict.fromkeys(self.workers)
        futures = {
            name: [
                pool.submit(self._compile, name, group, device)
                for group in range(len(groups.batches))
                for device in devices
            ]
            for name, groups in self.batches.items()
        }
        next(iter(futures.values()))[0].add_done_callback(lambda _: self.under_way.set())
        return futures

    def run(self, spans: Iterable[range]) -> Iterator[Part]:
        """The part for each span of draw numbers, in order, computed a few spans ahead."""
        idle: queue.SimpleQueue = queue.SimpleQueue()
        for device in self.workers:
            idle.put(device)

        def work(name: str, span: range) -> Outcome:
            for compiling in compiled[name]:
                compiling.result()
            device, started = idle.get(), time.perf_counter()
            try:
                return self._run(name, device, span)
            finally:
                idle.put(device)
                with self._clock_lock:
                    self.run_seconds[name] += (time.perf_counter() - started) / len(self.workers)

        spans = iter(spans)
        first = list(itertools.islice(spans, 2 * len(self.workers)))
        compilers = ThreadPoolExecutor(usable_cores() + 1)
        pool = ThreadPoolExecutor(len(self.workers))
        try:
            compiled = self.compile(compilers) if first else {}
            # The first spans go method by method, so one method runs while the next compiles.
            columns = [[pool.submit(work, name, span) for span in first] for name in self.batches]
            waiting = deque(zip(first, zip(*columns)))
            while waiting:
                for span in itertools.islice(spans, 1):
                    waiting.append(
                        (span, tuple(pool.submit(work, name, span) for name in self.batches))
                    )
                span, futures = waiting.popleft()
                yield Part(span.start, stack([future.result() for future in futures]))
        finally:
            for executor in (pool, compilers):
                executor.shutdown(wait=False, cancel_futures=True)

    def spans(self, done: Iterable[range] = (), processes: int = 1) -> list[range]:
        """The draw numbers that are not `done`, cut into spans that each make one part."""
        total, block = len(self.study.cells) * self.study.trials, block_draws(self.study)
        # Few enough parts for a folder to hold, and enough to give every worker one.
        size = block * min(-(-total // (block * 4096)), 256)
        size = min(size, max(16, -(-total // (len(self.workers) * processes))))
        spans, start = [], 0
        for finished in [*sorted(done, key=lambda span: span.start), range(total, total)]:
            spans += [
                range(first, min(first + size, finished.start))
                for first in range(start, finished.start, size)
            ]
            start = finished.stop
        return spans
