"""What a sampled plant remembers of continuous time."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from zonojax.core.systems.expansion import Expansion, exponential, integrals
from zonojax.core.systems.flow import Flow, Matrix
from zonojax.core.systems.tolerances import Terms, Tolerances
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
    # For an uncertain plant, the radii of A and B. Its entries may vary at will within them.
    radii: dict[str, Matrix] | None = None
    _static = ("sample_time",)

    def with_rates(self, A: Interval, B: Interval, is_uncertain: bool = False) -> "Discretisation":
        """The same with these matrices. It has radii if they have, or if it `is_uncertain`."""
        radii = {"A": np.asarray(A.spread), "B": np.asarray(B.spread)}
        is_exact = A.radius is None and B.radius is None and not is_uncertain
        centers = np.asarray(A.center), np.asarray(B.center)
        return Discretisation(*centers, self.E, self.sample_time, None if is_exact else radii)

    def rates(self, name: str) -> Interval:
        """Its A or B."""
        return Interval(getattr(self, name), None if self.radii is None else self.radii[name])

    def expanded(self, slopes: Terms) -> tuple[dict[str, Interval], Tolerances]:
        """The sampled A and B, and their terms in the unknowns with these `slopes` on dx/dt."""
        n, inputs = self.B.shape
        count = len(next(iter(slopes.values()), ()))

        def square(A: Any, B: Any) -> np.ndarray:
            """With the inputs as further states, which do not move."""
            return np.concatenate([np.c_[A, B], np.zeros((*A.shape[:-2], inputs, n + inputs))], -2)

        given = (slopes.get(name, np.zeros((count, *getattr(self, name).shape))) for name in "AB")
        radius = square(self.rates("A").spread, self.rates("B").spread)
        rates = Expansion.of(square(self.A, self.B), radius, square(*given))
        flow = exponential(rates, self.sample_time)
        places = {"A": np.s_[..., :n, :n], "B": np.s_[..., :n, n:]}
        intervals = {}
        for name, place in places.items():
            center = self.matrices()[name]
            intervals[name] = Interval(
                center, flow.radius[place] + abs(flow.center[place] - center)
            )
        first, second = (
            {name: terms[place] for name, place in places.items() if len(terms)}
            for terms in (flow.slopes, flow.curvature)
        )
        return intervals, Tolerances(first, second)  # type: ignore[arg-type]

    @functools.cached_property
    def intervals(self) -> dict[str, Interval]:
        """The sampled A and B."""
        if self.radii is None:
            return {name: Interval(self.matrices()[name]) for name in "AB"}
        return self.expanded({})[0]

    def stray(self, sizes: ArrayLike, radii: ArrayLike | None = None) -> np.ndarray:
        """How far the effect of terms of dx/dt can be from their effect at the centre of A.

        They are at most `sizes` in absolute value, and may themselves be off by the `radii`.
        """
        nominal, stray = integrals(self.A, np.asarray(self.rates("A").spread), self.sample_time)
        return stray @ sizes + (0 if radii is None else (nominal + stray) @ radii)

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
        if self.radii is None and (A.radius is not None or B.radius is not None):
            return False
        # A traced matrix is equal to none.
        given: dict = {"A": A.center, "B": B.center, "E": E}
        pairs: list = [(own, given[name]) for name, own in self.matrices().items()]
        if self.radii is not None:
            pairs += zip((own.radius for own in self.intervals.values()), (A.radius, B.radius))
        return all(np.array_equal(*pair) for pair in pairs)

    def effect(self, drive: Zonotope) -> Zonotope:
        """What a term of dx/dt that varies at will within this set adds to the next state."""
        generators = np.hstack(_enclosure(self.flow, drive.generators.tobytes()))
        return Zonotope(self.flow.held @ drive.center, generators)

    def disturbance(self, own: Zonotope) -> Zonotope:
        """The sampled disturbance: w's mean, then what its variation adds to each state."""
        require_values("sampling", own)
        columns = self.E @ own.generators
        segments, remainder = _enclosure(self.flow, columns.tobytes())
        if self.radii is not None:
            stray = self.stray(abs(self.E @ own.center) + abs(columns).sum(axis=1))
            remainder = np.diag(abs(remainder).sum(axis=1) + stray)
        generators = scipy.linalg.block_diag(own.generators, remainder)
        generators[len(own.center) :, : columns.shape[1]] = segments - self.flow.held @ columns
        return Zonotope(np.r_[own.center, np.zeros(len(remainder))], generators)

    def own_entries(self, disturbance: Zonotope) -> Zonotope:
        """The set of w, from a sampled disturbance."""
        count, generators = self.E.shape[1], disturbance.generators
        used = max(generators.shape[1] - len(self.A), 0)
        used = generators.shape[1] if generators[:count, used:].any() else used
        return Zonotope(disturbance.center[:count], generators[:count, :used])
