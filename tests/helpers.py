"""Plants and small tools that many tests share."""

import importlib.util
import shutil
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import zonojax as zj
from zonojax.command.cli import execute
from zonojax.command.files.study_file import study_from_tables
from zonojax.maths.kernels.native.cuda import nvrtc
from zonojax.maths.kernels.ring import Ring
from zonojax.maths.runtime.devices import kernel_path

ROOT = Path(__file__).parents[1]
SAMPLES = Path(__file__).parent / "samples"
box = zj.Zonotope.box
needs_native = pytest.mark.skipif(kernel_path() != "native", reason="needs the native kernels")
needs_nvrtc = pytest.mark.skipif(
    not (nvrtc.version() and shutil.which("c++")), reason="needs NVRTC and a C++ compiler"
)
needs_exact = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ("cvxpy", "pyscipopt"))), reason="needs the exact extra"
)


def lp_gauge(generators, point):
    """The gauge from its definition, by SciPy: min t with generators ξ = point and |ξ| <= t."""
    n, m = np.shape(generators)
    # HiGHS drops entries below 1e-9, so make the rows large.
    widths = np.abs(generators).sum(axis=1)
    scale = 1e4 / np.where(widths > 0, widths, 1)
    generators, point = scale[:, None] * generators, scale * point
    within = np.block([[np.eye(m), -np.ones((m, 1))], [-np.eye(m), -np.ones((m, 1))]])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    equal = np.c_[generators, np.zeros(n)]
    result = linprog(
        np.eye(m + 1)[m], within, np.zeros(2 * m), equal, point, (None, None), options=tight
    )
    return result.fun if result.success else np.inf


def origin_gauge(zonotope):
    return lp_gauge(np.asarray(zonotope.generators), np.asarray(zonotope.center))


def forecast(plant, mode, estimate, u, y, next_y, fault_box=True):
    model = zj.Model.of(plant, mode)
    u, y, next_y = (np.array(values, float) for values in (u, y, next_y))
    return zj.Forecast.of(
        estimate, zj.Instant(model, u, y), zj.Instant(model, u, next_y), fault_box=fault_box
    )


def unit_plant(A, B, C, E, F, **rest):
    """A plant whose disturbance, noise and initial state lie in unit boxes."""
    sets = {"disturbance": np.shape(E)[1], "noise": np.shape(F)[1], "initial_set": len(E)}
    return zj.Plant(A, B, C, E=E, F=F, **{name: box(np.ones(n)) for name, n in sets.items()} | rest)


def two_tank(C=((0.5, 0),), E=0.08):
    return unit_plant(
        [[0.9842, 0.0407], [0, 0.9590]],
        [[0.0007], [0.0352]],
        C,
        E * np.eye(2),
        0.01 * np.eye(len(C)),
    )


def three_state(A12=0.1, radius=None):
    A = zj.Interval([[0.8, A12, 0.3], [0, 0.8, 0.2], [0.01, 0, 0.8]], radius)
    return unit_plant(A, [[0], [0], [1]], [[0, 0, 1]], 0.08 * np.eye(3), [[0.2]])


def nominal(plant):
    return zj.Nominal.of(zj.Model.of(plant))


def study_of(text, folder=Path()):
    return study_from_tables(tomllib.loads(text), "study", folder)


def assert_sound(results):
    assert results.counts["trials"].sum() > 0
    assert results.counts["wrong"].sum() == 0
    assert results.counts["failed"].sum() == 0
    assert results.counts["false_alarms"].sum() == 0


def command(capsys, *words):
    """The exit code, standard output and standard error of a command, run in this process."""
    code = execute([str(word) for word in words])
    return code, *capsys.readouterr()


KINDS = ("plain", "integer", "sparse", "vertex", "flat", "parallel", "scaled", "padded")


def programme(seed, rows, columns, kind):
    """Generators of one of the KINDS, most of them degenerate, and a point in their span."""
    random = np.random.default_rng(seed)
    G, x = random.normal(size=(rows, columns)), random.uniform(-2, 2, columns)
    if kind == "integer":
        G, x = random.integers(-1, 2, G.shape) * 1.0, random.integers(-1, 2, columns) * 1.0
    elif kind == "sparse":
        G *= random.random(G.shape) < 0.2
    elif kind == "vertex":
        x = np.sign(random.normal(size=rows) @ G)
    elif kind == "flat":
        G = random.normal(size=(rows, rows // 2)) @ G[: rows // 2]
    elif kind == "parallel":
        G = G[:, random.integers(0, min(columns, rows + 1), columns)] * random.choice(
            [-1, 1, 2], columns
        )
    elif kind == "scaled":
        G *= 10.0 ** random.uniform(-9, 9, (rows, 1)) * 10.0 ** random.uniform(-3, 0, columns)
    elif kind == "padded":
        G[:, random.integers(columns) :] = 0
    return G, G @ x


def random_window(seed, length, kind):
    """A ring whose unused slots hold NaN, and whose outputs have a gauge of 1."""
    N, P, M, Q = 3, 2, 4, 5
    random = np.random.default_rng(seed)
    known, newest = random.integers(2, length + 1), random.integers(length)
    A = np.linalg.qr(random.normal(size=(N, N)))[0] * (1.15 if kind == "unstable" else 0.9)
    H = np.tile(np.vstack([random.normal(size=(P, N)), A]), (known, 1, 1))
    spread, start = random.normal(size=(known, P + N, M)), random.normal(size=(Q, N))
    spread[:, 0] *= kind != "exact sensor"
    if kind == "missing":
        H[::2, 0] = spread[::2, 0] = 0
    states, rows = np.c_[start.T, np.zeros((N, known * M))], []
    for k in range(known):
        ahead = H[k] @ states
        ahead[:, Q + k * M : Q + (k + 1) * M] = spread[k]
        rows.append(ahead[:P])
        states = ahead[P:]
    G = np.vstack(rows)
    point = G @ random.uniform(-1, 1, G.shape[1])
    slots = (newest - np.arange(known)[::-1]) % length
    equations, data = np.full((length, N + M, P + N), np.nan), np.full((length, 3, P + N), np.nan)
    equations[slots], data[slots] = np.concatenate([H, spread], axis=2).swapaxes(1, 2), 0
    data[slots, 0, :P] = point.reshape(known, P) / lp_gauge(G, point)
    data[slots, 1], data[slots, 2, P:] = 1e-13, 1e3
    return Ring(start, np.zeros(N), equations, data, np.array(1.0 * newest), np.array(1.0 * known))


def with_gauge(ring, gauge):
    return ring._replace(data=ring.data * np.array([gauge, 1, 1])[:, None])


def optimised(function):
    """`jax.jit` for code that runs far longer than it compiles."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 1})
