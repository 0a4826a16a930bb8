"""Nonlinear plants with faults, integrated by SciPy. This shares no code with zonojax.

Within a step the disturbance, the fault signal and the parameter jump between their bounds at
random times, and the fault starts at any time. Noise and first state are at their bounds too.
"""

import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp

ROWS = 32
MODES = ("healthy", "parameter", "signal", "actuator", "sensor")
ACTUATOR, SENSOR, SIGNAL = (0.4, 0.6), (0.7, 0.8), (0.7, 1.3)


def integrated(rates, x, length, event=None):
    """The state and the time at the end, or at the event."""
    if event is not None:
        event.terminal, event.direction = True, -1
    found = solve_ivp(lambda _, x: rates(x), (0, length), x, events=event, rtol=1e-9, atol=1e-11)
    assert found.success, found.message
    return found.y[:, -1], found.t[-1]


class Structure:
    """dx/dt or x⁺ = f(x, g u, k) + w + push s,  y = h(x) + v, with a gain on the first output."""

    # The sample times to draw from; none for a discrete plant.
    steps = ()
    domain = None
    # Scales the disturbance.
    rate_scale = 1
    # The centres and radii of any constants that each log draws once, as its `c`.
    tolerances = ()

    def flow(self, x, u, k, added, length):
        return integrated(lambda x: self.f(x, u, k) + added, x, length)[0]


class Slider(Structure):
    """A mass on a spring, which sticks and slips under Coulomb friction."""

    steps, start, inputs, push = (0.05, 0.2, 0.5), (0.5, 0), (-1.5, 1.5), (0, 1)
    healthy, faulty = (0.29, 0.31), (0.7, 0.9)

    def h(self, x):
        return x[:1]

    def flow(self, x, u, k, added, length):
        """No jump is integrated across: each slip ends at an event, and sticking is exact."""
        drift, force, breaks_away = added[0], u + added[1], False
        while length > 1e-12:
            pull = force - 2 * x[0]
            if x[1] == 0 and abs(pull) <= k and not breaks_away:
                held = (pull + math.copysign(k, drift)) / (2 * drift) if drift else math.inf
                spent, breaks_away = min(held, length), True
                x = np.array([x[0] + drift * spent, 0])
            else:
                way, breaks_away = np.sign(x[1] or pull), False
                x, spent = integrated(
                    lambda x, way=way: [x[1] + drift, force - 2 * x[0] - 0.5 * x[1] - k * way],
                    x,
                    length,
                    lambda _, x, way=way: way * x[1] + 1e-11,
                )
                x = x * [1, spent == length]
            length -= spent
        return x


class Tanks(Structure):
    """A pump with a curve fills a tank, which spills over a weir into one that may run dry."""

    steps, start, inputs, push = (0.3, 1, 2), (0.8, 0.2), (0.1, 1), (-0.03, 0.05)
    healthy, faulty = (0.2, 0.2), (0.28, 0.34)

    def f(self, x, u, k):
        pumped = np.interp(u - 0.2 * x[0], [-0.2, 0.1, 0.4, 0.7], [0.08, 0.1, 0.3, 0.36])
        spilt = 0.8 * (x[0] - 0.9) ** 1.5 if x[0] > 0.9 else 0
        first, second = (math.sqrt(level) if level > 0 else 0 for level in x)
        return np.array([pumped - k * first - spilt, spilt + 0.01 - 0.15 * second - 0.1 * x[1]])

    def h(self, x):
        return [x[0], np.interp(x[1], [0, 0.2, 0.6], [0, 0.4, 0.8])]


class Pendulum(Structure):
    """It swings up to once a sample, with a limited torque and drag, seen by its bearing."""

    steps, start, inputs, push = (0.1, 0.5, 1), (0.3, 0), (-6, 6), (0, 3)
    healthy, faulty = (39.4, 39.5), (30, 31)

    def f(self, x, u, k):
        torque = min(max(u - 0.3 * x[1], -4), 4)
        return np.array([x[1], torque - k * math.sin(x[0]) - (0.5 + 0.05 * abs(x[1])) * x[1]])

    def h(self, x):
        return [math.atan2(math.sin(x[0]), 0.5 + math.cos(x[0])), x[1]]


class Reactor(Structure):
    """Monod growth, with a fast probe on the substrate. It has a pole outside the domain."""

    steps, start, inputs, push = (0.1, 0.4), (1, 1, 1), (0.2, 0.6), (0, 0.3, 0)
    healthy, faulty = (0.59, 0.61), (0.3, 0.4)
    domain = (0, 0, 0), (8, 8, 8)

    def f(self, x, u, k):
        growth = k * x[0] * x[1] / (0.5 + x[1])
        return np.array([growth - u * x[0], u * (3 - x[1]) - 2 * growth + 0.1, 15 * (x[1] - x[2])])

    def h(self, x):
        return [x[0], x[2]]


class Relay(Structure):
    """In discrete time: a thermostat's jump, a guarded root and logarithm, and a high power."""

    start, inputs, push = (0.2, -0.3), (-1, 1), (0.3, 0)
    healthy, faulty = (0.6, 0.62), (0.1, 0.2)

    def f(self, x, u, k):
        root = math.sqrt(x[0]) if x[0] > 0 else 0
        heat = 0.2 if x[1] < 0.1 else -0.1
        return np.array(
            [k * x[0] + 0.5 * u + heat, 0.5 * x[1] + 0.4 * root - 0.3 * math.tanh(2 * x[0]) ** 67]
        )

    def h(self, x):
        return [x[0], math.log(x[1]) if x[1] > 0.5 else x[1] - 1]


def through_a_hole(drop):
    return math.copysign(math.sqrt(abs(drop)), drop)


class Orifices(Structure):
    """Three tanks in a row, in metres and seconds, from nearly level. Flows turn round."""

    steps, start, inputs, push = (10, 50, 120), (0.15, 0.15, 0.15), (0, 6e-3), (0, 0, -1e-3)
    healthy, faulty, domain = (0.0113, 0.0117), (0.016, 0.018), ((-0.2,) * 3, (1.5,) * 3)
    rate_scale, c = 0.02, (0.0144, 0.0131)

    def f(self, x, u, k):
        first = self.c[0] * through_a_hole(x[0] - x[1])
        second = self.c[1] * through_a_hole(x[1] - x[2])
        return np.array([u - first, first - second, 2e-3 + second - k * through_a_hole(x[2])])

    def h(self, x):
        return x[1:2]


class SteadyOrifices(Orifices):
    """The same, with holes that are known to a tenth."""

    tolerances = (0.0144, 0.00144), (0.0131, 0.00131)


class Drain(Structure):
    """A tank that runs dry within a sample, into one whose level is read through its flow."""

    steps, start, inputs, push = (2, 6, 15), (0.3, 0.3), (-0.1, 0.2), (0, 0.05)
    healthy, faulty = (0.29, 0.31), (0.15, 0.2)

    def f(self, x, u, k):
        first, second = (math.sqrt(level) if level > 0 else 0 for level in x)
        return np.array([max(u, 0) + 0.021 - k * first, k * first - 0.25 * second + 0.021])

    def h(self, x):
        return [math.sqrt(max(x[1], 0))]


KINDS = Slider, Tanks, Pendulum, Reactor, Relay, Orifices, SteadyOrifices, Drain
STRUCTURES = {kind.__name__.lower(): kind for kind in KINDS}


class NonlinearPlant:
    """A structure with a random sample time and bounds."""

    def __init__(self, name, seed):
        self.structure = own = STRUCTURES[name]()
        self.random = random = np.random.default_rng([list(STRUCTURES).index(name), seed])
        self.step = random.choice(own.steps) if own.steps else None
        n = len(own.start)
        self.w, self.x0 = 10 ** random.uniform(-4, -1.7, n), 10 ** random.uniform(-2.5, -1, n)
        self.v = 10 ** random.uniform(-4, -1.7, len(own.h(own.start)))
        self.w *= own.rate_scale

    def _signs(self, *shape):
        return self.random.choice([-1.0, 1], shape)

    def _signals(self):
        """The times in a step at which the signals may switch, and their signs from each on."""
        count = len(self.w) + 2
        kept, style = self._signs(count), self.random.choice(["held", "resonant", "random"])
        for _ in itertools.count():
            if style == "random":
                yield np.r_[0, np.sort(self.random.random(2))], self._signs(3, count)
            elif style == "resonant":
                yield np.array([0, 0.5]), np.array([kept, -kept])
            else:
                kept = kept if self.random.random() < 0.9 else self._signs(count)
                yield np.zeros(1), kept[None]

    def _terms(self, mode, u, gain, signs):
        """The input, the parameter and what is added, with each at the bound that its sign says."""
        own, (k, s) = self.structure, (signs[:2] > 0).astype(int)
        added = self.w * signs[2:] + (mode == "signal") * SIGNAL[s] * np.array(own.push)
        k = (own.faulty if mode == "parameter" else own.healthy)[k]
        return u * gain if mode == "actuator" else u, k, added

    def simulate(self, mode):
        """The log as columns, some with gaps, and the first row that may show the fault."""
        own, random = self.structure, self.random
        if own.tolerances:
            center, radius = np.transpose(own.tolerances)
            own.c = center + radius * np.clip(random.uniform(-2, 2, len(center)), -1, 1)
        onset = random.integers(2, ROWS - 6) + random.random() * bool(self.step)
        inputs = random.uniform(*own.inputs, ROWS // 4).repeat(4)
        kept, has_gaps = np.ones(ROWS, bool), random.random() < 0.25
        # Each lost row has the same input on either side.
        kept[1::4] = random.random(ROWS // 4) > 0.3 * has_gaps
        x, outputs = own.start + self.x0 * self._signs(len(self.x0)), []
        for row, u, (times, signs) in zip(range(ROWS), inputs, self._signals()):
            y = np.array(own.h(x))
            y[0] *= random.choice(SENSOR) if mode == "sensor" and row >= onset else 1
            y += self.v * self._signs(len(y))
            outputs.append(np.where(random.random(len(y)) < 0.1 * has_gaps, np.nan, y))
            gain, ends = random.choice(ACTUATOR), np.unique([*times, np.clip(onset - row, 0, 1), 1])
            for start, end in itertools.pairwise(ends if self.step else (0, 1)):
                now = mode if start >= onset - row else "healthy"
                v, k, added = self._terms(now, u, gain, signs[(times <= start).sum() - 1])
                if self.step:
                    x = own.flow(x, v, k, added, (end - start) * self.step)
                else:
                    x = own.f(x, v, k) + added
                assert own.domain is None or np.all((own.domain[0] < x) & (x < own.domain[1]))
        log = {f"y{i + 1}": column for i, column in enumerate(np.transpose(outputs))}
        log |= {"u1": inputs, "t": (self.step or 1) * np.arange(ROWS)}
        return {name: own[kept] for name, own in log.items()}, int(kept[: math.ceil(onset)].sum())
