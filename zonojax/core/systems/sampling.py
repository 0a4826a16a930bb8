"""What a sampled plant remembers of continuous time."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from zonojax.core.systems.arguments import in_float64, radius_of
from zonojax.core.systems.expansion import Expansion, exponential, integrals
from zonojax.core.systems.flow import Flow, Matrix
from zonojax.core.systems.tolerances import Terms, Tolerances
from zonojax.core.systems.traced_flow import TracedFlow
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import Description, are_same, is_traced, namespace, on_host
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

UNTRACEABLE = (
    "sampling is done, and its results have since become traced numbers. Keep the sampled plant "
    "and its modes constant, or call discretise inside the function."
)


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
    # Traced arrays cannot be compared, so it keeps those that it gave to the plant: the matrices,
    # and the disturbance's generators.
    given_matrices: tuple | None = None
    given_generators: Matrix | None = None
    _static = ("sample_time",)

    @property
    def numbers(self) -> tuple:
        """The arrays that it samples."""
        return self.A, self.B, self.E, self.radii

    def with_rates(self, A: Interval, B: Interval, is_uncertain: bool = False) -> "Discretisation":
        """The same with these matrices. It has radii if they have, or if it `is_uncertain`."""
        radii = {"A": radius_of(A), "B": radius_of(B)}
        is_exact = A.radius is None and B.radius is None and not is_uncertain
        centers: tuple = A.center, B.center
        if not on_host(centers, radii):
            centers, radii = in_float64((centers, radii))
        return Discretisation(
            centers[0], centers[1], self.E, self.sample_time, None if is_exact else radii
        )

    def rates(self, name: str) -> Interval:
        """Its A or B."""
        return Interval(getattr(self, name), None if self.radii is None else self.radii[name])

    def expanded(self, slopes: Terms) -> tuple[dict[str, Interval], Tolerances]:
        """The sampled A and B, and their terms in the unknowns with these `slopes` on dx/dt."""
        n, inputs = self.B.shape
        count = len(next(iter(slopes.values()), ()))

        def square(A: Any, B: Any) -> np.ndarray:
            """With the inputs as further states, which do not move."""
            xp = namespace(A, B)
            still = np.zeros((*A.shape[:-2], inputs, n + inputs))
            return xp.concatenate([xp.concatenate([A, B], -1), still], -2)

        given = (slopes.get(name, np.zeros((count, *getattr(self, name).shape))) for name in "AB")
        radius = square(radius_of(self.rates("A")), radius_of(self.rates("B")))
        rates = Expansion.of(square(self.A, self.B), radius, square(*given))
        flow = exponential(rates, self.sample_time)
        places = {"A": np.s_[..., :n, :n], "B": np.s_[..., :n, n:]}
        intervals = {}
        matrices = self.matrices()
        for name, place in places.items():
            center = matrices[name]
            radius = flow.radius[place] + absolute(flow.center[place] - center)
            intervals[name] = self.with_rounding(name, Interval(center, radius))
        first, second = (
            {name: terms[place] for name, place in places.items() if len(terms)}
            for terms in (flow.slopes, flow.curvature)
        )
        return intervals, Tolerances(first, second)  # type: ignore[arg-type]

    @functools.cached_property
    def intervals(self) -> dict[str, Interval]:
        """The sampled A and B."""
        if self.radii is None:
            return {
                name: self.with_rounding(name, Interval(self.matrices()[name])) for name in "AB"
            }
        return self.expanded({})[0]

    def with_rounding(self, name: str, sampled: Interval) -> Interval:
        """A sampled A or B, widened by its rounding errors if JAX has had to sample in float32."""
        if not is_traced(self.A) or jnp.result_type(float) == np.float64:
            return sampled
        of_flow, of_held = TracedFlow(self.A, self.sample_time).errors
        error = of_flow if name == "A" else of_held @ jnp.abs(lax.stop_gradient(self.B))
        return Interval(sampled.center, sampled.spread + error)

    def stray(self, sizes: ArrayLike, radii: ArrayLike | None = None) -> np.ndarray:
        """How far the effect of terms of dx/dt can be from their effect at the centre of A.

        They are at most `sizes` in absolute value, and may themselves be off by the `radii`.
        """
        nominal, stray = integrals(self.A, radius_of(self.rates("A")), self.sample_time)
        return stray @ sizes + (0 if radii is None else (nominal + stray) @ radii)

    @property
    def flow(self) -> Flow:
        """exp(As) over a sample."""
        if is_traced(self.A):
            return TracedFlow(self.A, self.sample_time)
        return _flow(np.asarray(self.A, float).tobytes(), len(self.A), self.sample_time)

    def flow_for(self, columns: Matrix) -> Flow:
        """The flow that can take these columns."""
        return TracedFlow(self.A, self.sample_time) if is_traced(columns) else self.flow

    def _enclosure(self, columns: Any) -> tuple[Matrix, Matrix]:
        if is_traced(self.A, columns):
            return self.flow_for(columns).enclose(columns)
        return _enclosure(self.flow, np.asarray(columns, float).tobytes())

    def matrices(self) -> dict[str, Matrix]:
        """The sampled plant's A, B and E. Its disturbance has an entry more for each state."""
        flow = self.flow
        E = namespace(flow.held, self.E).hstack([flow.held @ self.E, np.eye(len(self.A))])
        return {"A": flow.at[-1], "B": flow.held @ self.B, "E": E}

    def for_a_plant(self) -> dict[str, Any]:
        """The attributes of the sampled plant, but for its disturbance."""
        sampled: dict[str, Any] = self.matrices() | self.intervals
        if not self.B.size:
            sampled["B"] = Interval(np.zeros(self.B.shape))
        sampling = self
        if is_traced(self.numbers):
            sampling = dataclasses.replace(self, given_matrices=tuple(map(sampled.get, "ABE")))
        return sampled | {"sampling": sampling, "sample_time": self.sample_time}

    def gives(self, A: Interval, B: Interval, E: Matrix) -> bool:
        """Whether these are still the sampled matrices: a copy of the plant may have others."""
        if is_traced(self.numbers):
            if not are_same(self.given_matrices, (A, B, E)):
                raise InputError(UNTRACEABLE)
            return True
        if self.radii is None and (A.radius is not None or B.radius is not None):
            return False
        if is_traced(A, B, E):
            return False
        given: dict = {"A": A.center, "B": B.center, "E": E}
        pairs: list = [(own, given[name]) for name, own in self.matrices().items()]
        if self.radii is not None:
            pairs += zip((own.radius for own in self.intervals.values()), (A.radius, B.radius))
        return all(np.array_equal(*pair) for pair in pairs)

    def effect(self, drive: Zonotope) -> Zonotope:
        """What a term of dx/dt that varies at will within this set adds to the next state."""
        parts = self._enclosure(drive.generators)
        return Zonotope(self.flow.held @ drive.center, namespace(parts).hstack(parts))

    def disturbance(self, own: Zonotope) -> Zonotope:
        """The sampled disturbance: w's mean, then what its variation adds to each state."""
        columns = self.E @ own.generators
        segments, remainder = self._enclosure(columns)
        if self.radii is not None:
            stray = self.stray(absolute(self.E @ own.center) + absolute(columns).sum(axis=1))
            remainder = namespace(remainder, stray).diag(absolute(remainder).sum(axis=1) + stray)
        of_w = [own.generators, np.zeros((len(own.center), len(remainder)))]
        of_states = [segments - self.flow.held @ columns, remainder]
        center = namespace(own.center).concatenate([own.center, np.zeros(len(remainder))])
        return Zonotope(center, namespace(of_w, of_states).block([of_w, of_states]))

    def having_given(self, disturbance: Zonotope) -> "Discretisation":
        """The same, which knows this result of `disturbance` again."""
        if not is_traced(disturbance.generators):
            return self
        return dataclasses.replace(self, given_generators=disturbance.generators)  # type: ignore[arg-type]

    def own_entries(self, disturbance: Zonotope) -> Zonotope:
        """The set of w, from a sampled disturbance."""
        count, generators = self.E.shape[1], disturbance.generators
        used = max(generators.shape[1] - len(self.A), 0)
        if generators is not self.given_generators:
            has_more = is_traced(generators) or generators[:count, used:].any()
            used = generators.shape[1] if has_more else used
        return Zonotope(disturbance.center[:count], generators[:count, :used])
