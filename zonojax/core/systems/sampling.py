"""What a sampled plant remembers of continuous time."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy

from zonojax.core.systems.flow import Flow, Matrix
from zonojax.maths.sets.zonotope import Zonotope


@functools.lru_cache(maxsize=64)
def _flow(A: bytes, states: int, span: float) -> Flow:
    return Flow(np.frombuffer(A).reshape(states, states), span)


@functools.lru_cache(maxsize=256)
def _enclosure(flow: Flow, columns: bytes, count: int) -> tuple[Matrix, Matrix]:
    return flow.enclose(np.frombuffer(columns).reshape(len(flow.A), count))


@dataclass(frozen=True, eq=False)
class Discretisation:
    """dx/dt = A x + B u + E w, sampled every `sample_time`. Cells and modes share the results."""

    A: Matrix
    B: Matrix
    E: Matrix
    sample_time: float

    @property
    def flow(self) -> Flow:
        """exp(As) over a sample."""
        return _flow(self.A.tobytes(), len(self.A), self.sample_time)

    def matrices(self) -> dict[str, Matrix]:
        """The sampled plant's A, B and E. Its disturbance has an entry more for each state."""
        held = self.flow.held
        E = np.hstack([held @ self.E, np.eye(len(held))])
        return {"A": self.flow.at[-1], "B": held @ self.B, "E": E}

    def _enclose(self, columns: Matrix) -> tuple[Matrix, Matrix]:
        return _enclosure(self.flow, columns.tobytes(), columns.shape[1])

    def effect(self, drive: Zonotope) -> Zonotope:
        """What a term of dx/dt that varies at will within this set adds to the next state."""
        generators = np.hstack(self._enclose(np.asarray(drive.generators)))
        return Zonotope(self.flow.held @ drive.center, generators)

    def disturbance(self, own: Zonotope) -> Zonotope:
        """The sampled disturbance: w's mean, then what its variation adds to each state."""
        columns = self.E @ own.generators
        segments, rest = self._enclose(columns)
        generators = scipy.linalg.block_diag(own.generators, rest)
        generators[len(own.center) :, : columns.shape[1]] = segments - self.flow.held @ columns
        return Zonotope(np.r_[own.center, np.zeros(len(rest))], generators)

    def own_entries(self, disturbance: Zonotope) -> Zonotope:
        """The set of w, from a sampled disturbance."""
        count, generators = self.E.shape[1], disturbance.generators
        used = max(generators.shape[1] - len(self.A), 0)
        used = generators.shape[1] if generators[:count, used:].any() else used
        return Zonotope(disturbance.center[:count], generators[:count, :used])
