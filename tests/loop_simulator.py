"""Random controlled plants, stable or not, in a simulator that shares no code with zonojax."""

import numpy as np
from scipy.linalg import solve_discrete_are

GAIN = (0.8, 0.9)


class RandomLoop:
    """x⁺ = A x + B (g u - u₀) + w, y = C x + y₀ + v, under an observer and state feedback."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        A = random.normal(size=(3, 3))
        self.A = A * (1.1 if seed % 2 else 0.9) / np.abs(np.linalg.eigvals(A)).max()
        self.B, self.C = random.normal(size=(3, 2)), random.normal(size=(2, 3))
        self.u0, self.y0 = 0.05 * random.normal(size=2), 5 * random.normal(size=2)
        self.w, self.v, self.x0, self.most = 0.002, 0.004, 0.01, 1.0
        K, L = self._feedback(self.A, self.B), self._feedback(self.A.T, self.C.T).T
        self.controller = {"A": self.A - L @ self.C, "B": -L, "C": -K, "B_applied": self.B}

    @staticmethod
    def _feedback(A, B):
        X = solve_discrete_are(A, B, np.eye(3), np.eye(2))
        return np.linalg.solve(np.eye(2) + B.T @ X @ B, B.T @ X @ A)

    def run(self, update, onset, steps):
        """The true outputs less y₀, the inputs, and what the controller alone would have applied.

        Noise and gain stay at their bounds, and switch now and then. `update` returns the input.
        """
        own, signs = self.controller, self.random.choice([-1.0, 1], 9)
        x, state, rows = self.x0 * signs[6:], np.zeros(3), []
        for step in range(steps):
            signs = signs if self.random.random() < 0.8 else self.random.choice([-1.0, 1], 9)
            y = self.C @ x + self.y0 + self.v * signs[3:5]
            u = update(y)
            rows.append((self.C @ x, u, self.u0 + own["C"] @ state))
            state = own["A"] @ state + own["B"] @ (self.y0 - y) + own["B_applied"] @ (u - self.u0)
            gain = [GAIN[int(signs[5] > 0)] if step >= onset else 1, 1]
            x = self.A @ x + self.B @ (gain * u - self.u0) + self.w * signs[:3]
        return map(np.array, zip(*rows))
