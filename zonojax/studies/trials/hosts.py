"""Sharing a study among the processes of `jax.distributed`."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import ArrayLike

from zonojax.errors import InputError, RunError
from zonojax.studies.trials.engine import Engine, Part
from zonojax.studies.trials.trial import SUMS, Outcome

LOST = "a process of this run was lost. Start the same command again on every host to resume."


def is_leader() -> bool:
    """Whether this is the process that reports and stores results."""
    return jax.process_index() == 0


def _gather(values: ArrayLike) -> np.ndarray:
    """Every process's array, stacked."""
    try:
        return np.asarray(multihost_utils.process_allgather(np.asarray(values, np.int32)))
    except (RuntimeError, ValueError) as error:
        raise RunError(LOST) from error


def agree_on_spans(spans: list[range] | None, fingerprint: str) -> list[range]:
    """The leader's spans, once all processes are known to run one study. None means it refused."""
    if jax.process_count() == 1:
        return spans or []
    digits = [int(digit, 16) for digit in fingerprint]
    headers = _gather([-1 if spans is None else len(spans), *digits])
    if (headers[:, 1:] != digits).any():
        raise InputError(
            "the processes have different studies or settings. Give all the same command."
        )
    count = headers[0, 0]
    if count < 0 and not is_leader():
        raise InputError("process 0 refused the results folder. See its message.")
    if count <= 0:
        return []
    encoded = [(*divmod(span.start, 2**30), len(span)) for span in spans or []]
    own = encoded if is_leader() else np.zeros((count, 3))
    return [
        range(high * 2**30 + low, high * 2**30 + low + size)
        for high, low, size in _gather(own)[0].tolist()
    ]


def run_on_all_hosts(engine: Engine, spans: list[range]) -> Iterator[Part]:
    """Every span's part, in every process. Each process computes its share of each round."""
    count, rank = jax.process_count(), jax.process_index()
    if count == 1:
        yield from engine.run(spans)
        return
    own = engine.run(spans[rank::count])
    shape = (
        len(Outcome._fields),
        len(engine.batches),
        max(map(len, spans), default=0),
        len(engine.study.injected),
    )
    for first in range(0, len(spans), count):
        padded = np.zeros(shape, np.int32)
        if first + rank < len(spans):
            part = next(own)
            padded[:, :, : len(part.span)] = [leaf.view(np.int32) for leaf in part.outcomes]
        for span, outcomes in zip(spans[first : first + count], _gather(padded)):
            kept = zip(Outcome._fields, outcomes[:, :, : len(span)])
            leaves = [leaf.view(np.float32) if name in SUMS else leaf for name, leaf in kept]
            yield Part(span.start, Outcome(*leaves))
