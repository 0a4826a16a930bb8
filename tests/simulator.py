"""Random plants with faults, and a simulator for them that shares no code with zonojax.

Everything is drawn and simulated in plain units, and only then put into the plant's own. These
plants move linearly; nonlinear_simulator.py has others, and loop_simulator.py unstable ones.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

ROWS = 70
MODES = ("healthy", "actuator", "sensor", "signal", "matrices")
ACTUATOR, SENSOR = (0.4, 0.6), (0.5, 0.7)
# How far the inputs before the first row were from their rest.
EARLIER = 0.3


@dataclass(frozen=True)
class Kind:
    """The features that a plant combines. All plants of a kind have the same sizes."""

    states: int
    inputs: int
    outputs: int
    features: str

    def has(self, feature):
        return feature in self.features.split()


KINDS = [
    Kind(2, 1, 2, "continuous rest feedthrough"),
    Kind(3, 2, 2, "continuous stiff rest units gaps"),
    Kind(2, 1, 1, "continuous rest feedthrough units gaps jitter"),
    Kind(2, 2, 2, "continuous stamps"),
    Kind(2, 1, 2, "rest intervals feedthrough units"),
    Kind(2, 2, 1, "rest intervals scheduling feedthrough gaps"),
    Kind(3, 1, 2, "rest scheduling units gaps"),
    Kind(2, 1, 2, "rest feedthrough units"),
]


class RandomPlant:
    """x⁺ or dx/dt = A x + B (g u - u₀) + E w,  y = s (C x + D (u - u₀) + y₀) + v.

    With "equations", y also has 0.1 tanh x₁. With a "profile", a fault's strength jumps about
    between 0 and 1, within a sample too. A "steady" fault keeps one size, and an "early" one is
    there from the start. "delays", "rounded", "slow" and "lossy" are about the signals.

    With "tolerances", the plant's intervals keep to one corner. A "tied" parameter stands in all
    its matrices. With "ranges", the mode "matrices" has intervals of its own.
    """

    def __init__(self, kind, seed):
        number = KINDS.index(kind) if kind in KINDS else zlib.crc32(kind.features.encode())
        self.kind, self.random = kind, np.random.default_rng([number, seed])
        n, m, p, normal = kind.states, kind.inputs, kind.outputs, self.random.normal
        self.step = self.random.choice([0.05, 0.4, 1.0])
        if kind.has("equations"):  # Their bounds take time in proportion to the step.
            self.step /= 10
        self.A, self.B = self._stable(), normal(size=(n, m))
        self.other_A = self.A + 0.1 * np.abs(self.A).min(axis=1)[:, None] * normal(size=(n, n))
        self.other_A -= 0.2 * np.diag(np.diag(self.A))
        self.other_B = 0.7 * self.B
        self.C, self.D = normal(size=(p, n)), normal(size=(p, m)) * kind.has("feedthrough")
        self.E, self.fault_E, self.fault_F = (
            normal(size=(n, 1)),
            normal(size=(n, 1)),
            normal(size=(p, 1)),
        )
        if kind.has("stiff"):
            fast = 10 ** self.random.uniform(1, 6) / self.step
            for matrix in (self.A, self.other_A, self.B, self.other_B, self.E, self.fault_E):
                matrix[0] *= fast
        self.u0, self.y0 = (5 * normal(size=size) * kind.has("rest") for size in (m, p))
        size = 10 ** self.random.uniform(-4, -2)
        self.w, self.w0, self.v, self.x0 = size, size * normal(), np.full(p, size), np.full(n, 0.1)
        shapes = {name: getattr(self, name).shape for name in "ABCD"}
        self.radii = {
            k: 0.01 * self.random.random(s) * kind.has("intervals") for k, s in shapes.items()
        }
        self.terms = {k: 0.05 * normal(size=s) * kind.has("scheduling") for k, s in shapes.items()}
        self.terms["D"] *= kind.has("feedthrough")
        self.radii["D"] *= kind.has("feedthrough")
        self.ties, self.own_radii = ({name: 0 * self.radii[name] for name in "ABCD"} for _ in "12")
        for name, shape in shapes.items():
            entries = getattr(self, name)
            if kind.has("tolerances") and kind.has("intervals"):
                self.radii[name] = 0.05 * np.abs(entries) * (self.random.random(shape) < 0.5)
            if kind.has("tied"):
                self.ties[name] = 0.05 * entries * normal(size=shape)
            if kind.has("ranges") and name in "AB":
                self.own_radii[name] = 0.03 * np.abs(entries) * (self.random.random(shape) < 0.5)
        self.x_unit, self.u_unit, self.y_unit = (
            10 ** (self.random.uniform(-5, 5, size) * kind.has("units")) for size in (n, m, p)
        )
        if kind.has("delays"):
            self.input_delay, self.output_delay = np.array([2, 1])[:m], np.array([1, 0])[:p]
            for part in self.D, self.radii["D"], self.terms["D"], self.ties["D"]:
                part[:, 0] = 0  # The input with a faulty gain may not feed through a delay.
        self.resolution = size * np.array([23.7, 0])[:p] * kind.has("rounded")
        self.read_every = np.array([3, 1])[:p] ** kind.has("slow")

    def _stable(self):
        n = self.kind.states
        M = self.random.normal(size=(n, n))
        if self.kind.has("continuous"):
            return 2 * (M - M.T) - np.diag(self.random.uniform(0.5, 2, n))
        return M * self.random.uniform(0.2, 0.7) / np.abs(np.linalg.eigvals(np.abs(M))).max()

    def _signs(self, *shape):
        return self.random.choice([-1.0, 1], shape)

    def _size(self, ends):
        """A fault's gain or signal, at one of its ends."""
        return ends[self.steady_end] if self.kind.has("steady") else self.random.choice(ends)

    def _strength(self):
        if not self.kind.has("profile"):
            return 1
        return self.random.choice([0, 1, self.random.random()], p=[0.4, 0.4, 0.2])

    def _signal(self, sign):
        return 1 + 0.2 * (2 * self.steady_end - 1 if self.kind.has("steady") else sign) * np.ones(1)

    def _corner(self, name, radius, stays):
        """The radius with random signs, which are drawn once for a log if it `stays`."""
        if name not in self.corners or not stays:
            self.corners[name] = self._signs(*np.shape(radius))
        return radius * self.corners[name]

    def _matrix(self, name, theta, own=None):
        kind, added = self.kind, theta * self.terms[name]
        if kind.has("tied"):
            added = added + self._corner("tie", 1, kind.has("tolerances")) * self.ties[name]
        if own is None:
            strays = self._corner(name, self.radii[name], kind.has("tolerances"))
            return getattr(self, name) + added + strays
        if kind.has("ranges"):
            added = added + self._corner(f"own {name}", self.own_radii[name], kind.has("steady"))
        return own + added

    def _drive(self, mode, u, theta):
        """The state's matrix, and the other terms but for the disturbance and the signal."""
        changed, gain = mode == "matrices", np.ones(len(u))
        if mode == "actuator":
            gain[0] = self._size(ACTUATOR)
        A = self._matrix("A", theta, self.other_A if changed else None)
        B = self._matrix("B", theta, self.other_B if changed else None)
        drive = B @ (gain * u - self.u0) + self.E[:, 0] * self.w0
        if changed and self.acts_on_absolute_input:
            drive += (self.other_B - self.B) @ self.u0
        return A, drive

    def _partly(self, strength, faulty, u, theta):
        """What `_drive` gave for a fault, at this share of its strength."""
        if strength == 1:
            return faulty
        healthy = self._drive("healthy", u, theta)
        return [usual + strength * (own - usual) for usual, own in zip(healthy, faulty)]

    def _flow(self, x, mode, u, length, aim):
        """Continuous time, with the signals switching so as to push the state along `aim`."""
        faulty, n, count = self._drive(mode, u, 0), len(x), 12
        for left in range(count)[::-1]:
            if left == count - 1 or (self.kind.has("profile") and self.random.random() < 0.2):
                strength = self._strength()
                A, drive = self._partly(strength, faulty, u, 0)
                both = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * length / count)
                flow, held = both[:n, :n], both[:n, n:]
            pull = aim @ np.linalg.matrix_power(flow, left) @ held
            push = self.E @ (self.w * np.sign(pull @ self.E))
            if mode == "signal":
                push = push + strength * self.fault_E @ self._signal(np.sign(pull @ self.fault_E))
            x = flow @ x + held @ (drive + push)
        return x

    def _sensed(self, x, u, theta):
        y = self._matrix("C", theta) @ x + self._matrix("D", theta) @ (u - self.u0) + self.y0
        return y + self.kind.has("equations") * 0.1 * np.tanh(x[0])

    def _delayed(self, name, present):
        """Each channel's value of so many rows ago."""
        if not self.kind.has("delays"):
            return present
        rows = [*self.past[name], present]
        return np.array([rows[-1 - d][i] for i, d in enumerate(getattr(self, f"{name}_delay"))])

    def _read(self, y, row):
        """What a sensor that rounds, pauses or loses samples makes of y."""
        y = np.array([q * round(v / q) if q else v for v, q in zip(y, self.resolution)])
        y[row % self.read_every > 0] = np.nan
        if self.kind.has("lossy"):
            y[self.random.random(len(y)) < 0.3] = np.nan
        return y

    def simulate(self, mode, answer=None):
        """The log as columns in the plant's units, and the first row that may show the fault.

        `answer(y, u, theta)` is shown each row, and may return another input to apply.
        """
        kind, random, self.corners = self.kind, self.random, {}
        self.acts_on_absolute_input = random.random() < 0.5 and not kind.has("equations")
        self.steady_end = random.integers(2) if kind.has("steady") else None
        onset = random.integers(5, 40) + random.random() * kind.has("continuous")
        onset *= not kind.has("early")
        inputs = self.u0 + random.normal(size=(ROWS // 5, kind.inputs)).repeat(5, axis=0)
        kept = np.ones(ROWS, bool)
        if kind.has("gaps"):
            kept[1:-1] = random.random(ROWS - 2) > 0.1
            for row in np.flatnonzero(~kept):  # Unseen, the input may be at either neighbour's.
                ends = np.flatnonzero(kept[:row])[-1], row + np.argmax(kept[row:])
                inputs[row] = inputs[random.choice(ends)]
        lengths = self.step * (1 + kind.has("jitter") * random.uniform(-0.08, 0.12, ROWS))
        times = np.r_[0, np.cumsum(lengths[:-1])]
        times += kind.has("stamps") * self.step * random.uniform(-0.1, 0.1, ROWS)
        x, rows, aim = self.x0 * self._signs(kind.states), [], self._signs(kind.states)
        self.true_outputs, self.past = [], {"input": [], "output": []}
        if kind.has("delays"):
            self.past["input"] = list(self.u0 + EARLIER * self._signs(3, kind.inputs))
            start = self.x0 * self._signs(kind.states)
            self.past["output"] = [self._sensed(start, self.past["input"][0], 0.9)]
        for row, u in enumerate(inputs):
            now, theta = mode if row >= onset else "healthy", random.uniform(-0.9, 0.9)
            strength = self._strength()
            sensed = self._sensed(x, self._delayed("input", u), theta)
            self.true_outputs.append(sensed * self.y_unit)
            y = self._delayed("output", sensed)
            self.past["output"].append(sensed.copy())
            y[0] *= 1 + strength * (self._size(SENSOR) - 1) if now == "sensor" else 1
            signal = (now == "signal") * strength * self._signal(self._signs(1))
            y += self.v * self._signs(kind.outputs) + self.fault_F @ signal
            y = self._read(y, row)
            if kind.has("missing") and row:
                y[random.random(kind.outputs) < 0.1] = np.nan
            read_theta = theta + 0.1 * self._signs()
            if answer and (own := answer(y * self.y_unit, u * self.u_unit, read_theta)) is not None:
                u = own / self.u_unit
            rows.append([*(y * self.y_unit), *(u * self.u_unit), read_theta])
            sent, u = u, self._delayed("input", u)
            self.past["input"].append(sent)
            aim = aim if random.random() < 0.8 else random.normal(size=kind.states)
            if kind.has("continuous"):
                healthy = np.clip(onset - row, 0, 1) * lengths[row]
                x = self._flow(x, "healthy", u, healthy, aim)
                x = self._flow(x, mode, u, lengths[row] - healthy, aim)
            else:
                A, drive = self._partly(strength, self._drive(now, u, theta), u, theta)
                push = self.E @ (self.w * np.sign(aim @ self.E))
                x = A @ x + drive + push + self.fault_E @ signal
        names = [
            f"{letter}{i + 1}"
            for letter, size in zip("yup", (kind.outputs, kind.inputs, 1))
            for i in range(size)
        ]
        log = dict(zip([*names, "t"], np.c_[rows, times][kept].T))
        return log, int(kept[: int(np.ceil(onset))].sum())

    def in_units(self, name, matrix):
        """One of its matrices, or a radius or term of it, in the plant's units."""
        x, u, y = self.x_unit, self.u_unit, self.y_unit
        rows, columns = {
            "A": (x, x),
            "B": (x, u),
            "C": (y, x),
            "D": (y, u),
            "E": (x, 1),
            "F": (y, 1),
        }[name]
        return rows[:, None] * matrix / columns
