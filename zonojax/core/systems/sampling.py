"""What a sampled plant remembers of continuous time."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy

from zonojax.core.systems.flow import Flow, Matrix
from zonojax.maths.numerics.pytrees import Description, require_values
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


@functools.lru_cache(maxsize=64)
def _flow(A: bytes, states: int, span: float) -> Flow:
    return Flow(np.frombuffer(A).reshape(states, states), span)


@functools.lru_cache(maxsize=256)
def _enclosure(flow: Flow, columns: bytes) -> tuple[Matrix, Matrix]:
    return flow.enclose(np.frombuffer(columns).reshape(len(flow.A), -1))


@dataclass(frozen=True, eq=False)
class Discretisation(Description):
    """dx/dt = A x + B u + E w, sampled every `sample_time`. Cells and modes share the results."""

    A: Matrix
    B: Matrix
    E: Matrix
    sample_time: float
    _static = ("sample_time",)

    @property
    def flow(self) -> Flow:
        """exp(As) over a sample."""
        return _flow(np.asarray(self.A, float).tobytes(), len(self.A), self.sample_time)

    def matrices(self) -> dict[str, Matrix]:
        """The sampled plant's A, B and E. Its disturbance has an entry more for each state."""
        held = self.flow.held
        E = np.hstack([held @ self.E, np.eye(len(held))])
        return {"A": self.flow.at[-1], "B": held @ self.B, "E": E}

    def gives(self, A: Interval, B: Interval, E: Matrix) -> bool:
        """Whether these are still the sampled matrices: a copy of the plant may have others."""
        require_values("sampling", self)
        if A.radius is not None or B.radius is not None:
            return False
        # A traced matrix is equal to none.
        given: dict = {"A": A.center, "B": B.center, "E": E}
        return all(np.array_equal(own, given[name]) for name, own in self.matrices().items())

    def effect(self, drive: Zonotope) -> Zonotope:
        """What a term of dx/dt that varies at will within this set adds to the next state."""
        generators = np.hstack(_enclosure(self.flow, drive.generators.tobytes()))
        return Zonotope(self.flow.held @ drive.center, generators)

    def disturbance(self, own: Zonotope) -> Zonotope:
        """The sampled disturbance: w's mean, then what its variation adds to each state."""
        require_values("sampling", own)
        columns = self.E @ own.generators
        segments, remainder = _enclosure(self.flow, columns.tobytes())
        generators = scipy.linalg.block_diag(own.generators, remainder)
        generators[len(own.center) :, : columns.shape[1]] = segments - self.flow.held @ columns
        return Zonotope(np.r_[own.center, np.zeros(len(remainder))], generators)

    def own_entries(self, disturbance: Zonotope) -> Zonotope:
        """The set of w, from a sampled disturbance."""
        count, generators = self.E.shape[1], disturbance.generators
        used = max(generators.shape[1] - len(self.A), 0)
        used = generators.shape[1] if generators[:count, used:].any() else used
        return Zonotope(disturbance.center[:count], generators[:count, :used])
