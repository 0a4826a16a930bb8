"""A mode's own D, E and disturbance, and how its matrices act at an operating point."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from helpers import assert_sound, box, lp_gauge, study_of
from scipy.linalg import expm

import zonojax as zj
from zonojax.core.systems.simulation import draw_shapes, realise
from zonojax.core.truth.truth import Truth

HEALTHY = zj.Mode("healthy")
A, B, C = np.array([[0.6, 0.2], [-0.1, 0.7]]), np.array([[0.3], [1.1]]), np.array([[1.3, 0.4]])
E, OTHER_E = np.array([[0.3], [-0.2]]), np.array([[-0.1], [0.5]])
X0, U0, Y0 = np.array([37.0, -4.1]), np.array([2.3]), np.array([11.0])
LEAK = np.array([[-0.07, 0], [0.02, 0]])
AT_REST = {"operating_state": X0, "operating_input": U0, "operating_output": Y0}


def plant(A=A, **more):
    sets = {"disturbance": box([0.1], [0.03]), "noise": 0.01, "initial_set": 0.1}
    return zj.Plant(A, B, C, **({"E": E} | sets | more))


def step(model, x, u):
    """The centres of the next state and of the output."""
    moved = model.A.center @ x + model.B.center @ u + model.disturbance.center
    sensed = model.C.center @ x + model.bias + (0 if model.D is None else model.D.center @ u)
    return np.r_[moved, model.sensor_gain.center * sensed] + model.shared.center


def held(A, span):
    return np.linalg.solve(A, expm(A * span) - np.eye(len(A)))


@pytest.mark.parametrize(
    ("own", "center", "generators"),
    [
        ({"E": OTHER_E}, 0.03 * OTHER_E, 0.1 * OTHER_E),
        ({"disturbance": 0.7}, 0 * E, 0.7 * E),
        ({"E": np.eye(2), "disturbance": box([1, 2], [3, 4])}, [3, 4], np.diag([1, 2])),
    ],
)
def test_a_mode_replaces_the_disturbance(own, center, generators):
    found = zj.Model.of(plant(), zj.Mode("windy", **own)).disturbance
    np.testing.assert_allclose(found.center, np.ravel(center))
    np.testing.assert_allclose(found.generators, generators)


def test_a_cover_holds_both_disturbances_and_little_else():
    windy = zj.Mode("windy", E=np.eye(2), disturbance=box([0.02, 0.2], [0.1, 0]))
    cover = zj.Model.covering(plant(), HEALTHY, windy).disturbance
    for mode in HEALTHY, windy:
        own = zj.Model.of(plant(), mode).disturbance
        for signs in itertools.product([-1, 1], repeat=own.generators.shape[1]):
            corner = own.center + own.generators @ signs
            assert lp_gauge(cover.generators, corner - cover.center) <= 1 + 1e-9
    larger = zj.Mode("larger", disturbance=box([0.3], [0.03]))
    np.testing.assert_allclose(
        zj.Model.covering(plant(), HEALTHY, larger).disturbance.radius, 0.3 * np.abs(E[:, 0])
    )


@pytest.mark.parametrize("profile", [None, {"lasts": 1}])
def test_a_continuous_cover_holds_a_change_of_disturbance_at_any_time(profile):
    rates, pieces = np.array([[-0.5, 3], [-3, -0.2]]), 200
    windy = zj.Mode("windy", E=OTHER_E, disturbance=box([0.2], [-0.1]), profile=profile)
    sampled, modes = zj.discretise(plant(rates), [HEALTHY, windy], 1)
    alone = zj.Model.of(sampled, modes[1]).disturbance
    cover = zj.Model.covering(sampled, *modes).disturbance
    pulls = np.array([expm(rates * k / pieces) for k in range(pieces)]) @ held(rates, 1 / pieces)
    for angle in np.arange(12) * np.pi / 6:
        aim = np.array([np.cos(angle), np.sin(angle)])
        old, new = (aim @ pulls @ own[:, 0] for own in (E, OTHER_E))
        old, new = 0.03 * old + 0.1 * np.abs(old), -0.1 * new + 0.2 * np.abs(new)
        support = [aim @ own.center + np.abs(aim @ own.generators).sum() for own in (alone, cover)]
        assert new.sum() <= support[0] <= new.sum() + 0.05
        assert np.maximum(old, new).sum() <= support[1]


def test_a_sampled_mode_keeps_its_disturbance_on_a_rebuilt_plant():
    windy = zj.Mode("windy", A=-np.eye(2), E=OTHER_E)
    sampled, modes = zj.discretise(plant(A - np.eye(2)), [HEALTHY, windy], 0.5)
    rebuilt = dataclasses.replace(sampled, sampling=None)
    for one in sampled, rebuilt:
        found = zj.Model.of(one, modes[1])
        np.testing.assert_allclose(
            step(found, 0 * X0, 0 * U0)[:2], 0.03 * 0.393469 * OTHER_E[:, 0], 1e-5
        )
        slack = found.disturbance.radius / (0.0393469 * abs(OTHER_E[:, 0]))
        assert np.all((slack >= 1) & (slack < 1.2))


def test_an_own_feedthrough_gives_all_modes_one():
    direct = zj.Mode("direct", D=zj.Interval([[0.4]], 0.1), acts_on="deviation")
    problem = zj.Problem.of(plant(**AT_REST), [HEALTHY, direct], late_onset=True)
    assert problem.models.D.center.ravel().tolist() == [0, 0.4]
    np.testing.assert_allclose(problem.covers.D.center[1], [[0.25]])
    np.testing.assert_allclose(problem.covers.D.radius[1], [[0.25]])
    assert step(problem.model(1), 0 * X0, U0 + 1)[2] == pytest.approx(11.4)


def test_combined_modes_add_their_changes():
    parts = [
        zj.Mode("one", E=2 * E, D=0.1),
        zj.Mode("two", E=E + OTHER_E, D=0.2, disturbance=0.5),
        zj.Mode("both", combines=["one", "two"]),
    ]
    both = zj.Problem.of(plant(), [HEALTHY, *parts]).model(3)
    np.testing.assert_allclose(both.disturbance.generators, 0.5 * (2 * E + OTHER_E))
    np.testing.assert_allclose(both.D.center, [[0.3]])


def test_a_file_gives_them_with_a_descriptor():
    study = study_of("""
        [plant]
        A = [[1, 0], [0, 1]]
        B = [1, 1]
        C = [1, 1]
        descriptor = [[2, 0], [0, 4]]
        disturbance = { radius = 0.1 }
        noise = { radius = 0.1 }
        initial_set = { radius = 1 }
        operating_input = 2
        operating_state = [10, 20]
        [[modes]]
        name = "healthy"
        [[modes]]
        name = "other"
        A = [[0.8, 0], [0, 1]]
        D = { center = 0.5, radius = 0.1 }
        E = [1, 2]
        disturbance = { radius = 3 }
        acts_on = "absolute"
    """)
    model = study.scenarios[0].problem.model(1)
    np.testing.assert_allclose(model.disturbance.radius, [1.5, 1.5])
    np.testing.assert_allclose(step(model, np.zeros(2), np.array([2.0])), [-1, 0, 1], atol=1e-12)


def test_equations_take_an_own_disturbance():
    rates = zj.nonlinear_plant(
        rates=lambda x, u: -x + u, outputs=lambda x, u: x, sample_time=0.1, inputs=box([1]),
        disturbance=box([0.1]), noise=box([0.1]), initial_set=box([1]),
    )  # fmt: skip
    usual, own = (zj.Model.of(rates, m) for m in (HEALTHY, zj.Mode("windy", E=2, disturbance=0.3)))
    np.testing.assert_allclose(own.disturbance.radius, 6 * usual.disturbance.radius)
    with pytest.raises(zj.InputError, match="no A, B, C or D to replace"):
        zj.Model.of(rates, zj.Mode("direct", D=1))


@pytest.mark.parametrize("acts_on", ["deviation", "absolute"])
def test_a_mode_says_how_its_matrices_act(acts_on):
    own = {"A": A + LEAK, "B": 0.8 * B, "C": 1.1 * C, "D": [[0.2]]}
    mode = zj.Mode("leak", **own, sensor_gain=0.5, acts_on=acts_on)
    x, u = np.array([0.3, -0.8]), U0 + 0.4
    if acts_on == "absolute":
        moved = own["A"] @ (X0 + x) + own["B"] @ u - (A @ X0 + B @ U0)
        sensed = own["C"] @ (X0 + x) + 0.2 * u + (Y0 - C @ X0)
    else:
        moved, sensed = own["A"] @ x + own["B"] @ (u - U0), own["C"] @ x + 0.2 * (u - U0) + Y0
    truth = Truth.of(plant(**AT_REST), [HEALTHY, mode], 5, False).models
    for model in zj.Model.of(plant(**AT_REST), mode), jax.tree.map(lambda leaf: leaf[1], truth):
        np.testing.assert_allclose(step(model, x, u), np.r_[moved + 0.03 * E[:, 0], sensed / 2])
        assert not model.shared.generators.any()


def test_a_continuous_leak_moves_the_operating_point():
    rates = A - np.eye(2)
    mode = zj.Mode("leak", A=rates + LEAK, B=0.8 * B, acts_on="absolute")
    sampled, modes = zj.discretise(plant(rates, disturbance=0, **AT_REST), [HEALTHY, mode], 0.7)
    expected = held(rates + LEAK, 0.7) @ (LEAK @ X0 - 0.2 * B @ U0)
    for one in sampled, dataclasses.replace(sampled, sampling=None):
        np.testing.assert_allclose(step(zj.Model.of(one, modes[1]), 0 * X0, U0)[:2], expected)


def test_absolute_ranges_and_covers_hold_their_corners():
    ranges = {"A": zj.Interval(A + LEAK, 0.01), "C": zj.Interval(1.1 * C, 0.02)}
    mode = zj.Mode("leak", **ranges, sensor_gain=2, acts_on="absolute")
    model = zj.Model.of(plant(**AT_REST), mode)
    np.testing.assert_allclose(model.shared.radius, np.array([0.01, 0.01, 0.04]) * abs(X0).sum())
    cover = zj.Model.covering(
        plant(**AT_REST), HEALTHY, zj.Mode("c", C=1.1 * C, acts_on="absolute")
    )
    ends = step(cover, 0 * X0, U0)[2] + np.array([-1, 1]) * cover.shared.radius[2]
    np.testing.assert_allclose(ends, np.r_[Y0, Y0 + 0.1 * C @ X0])


@pytest.mark.parametrize(
    ("steady", "named", "span"),
    [(False, False, None), (True, False, 0.3), (False, True, 0.3), (True, True, None)],
)
def test_a_drawn_leak_and_gain_act_on_the_whole_level(steady, named, span):
    """The level X = 40 + x rests at first. Its pole is in a range, and so is its sensor's gain."""
    a = 0.9 if span is None else -1
    own = {"A": zj.Interval(a - 0.2, 0.1), "C": zj.Interval(1.6, 0.2)}
    more = {"disturbance": 0, "noise": 0, "initial_set": 0}
    if named:
        own = {"parameters": {"k": zj.Interval(7, 1)}}
        more["parameters"] = {"k": zj.Parameter(5, A=-0.1, C=-0.2)}
    point = {"operating_state": 40, "operating_input": 8, "operating_output": 80}
    b = 0.5 if span is None else 5
    system = (
        zj.Plant(a, b, 2, **point, **more),
        [HEALTHY, zj.Mode("leak", **own, steady=steady, acts_on="absolute")],
    )
    system = system if span is None else zj.discretise(*system, span)
    truth = Truth.of(*system, 5, False).models
    model = jax.tree.map(lambda leaf: leaf[1], truth)
    for sign in -1, 1:
        draws = {name: np.full(shape, sign * 1.0) for name, shape in draw_shapes(model).items()}
        drawn, away = realise(model, draws, np.int32(0)), -sign if named else sign
        pole, level = a - 0.2 + 0.1 * away, 43
        moved = pole * level + b * 8
        if span is not None:
            moved = level + np.expm1(pole * span) * moved / pole
        x, u = np.array([3.0]), np.array([8.0])
        assert 40 + drawn.next_state(x, u)[0] == pytest.approx(moved)
        assert drawn.true_output(x, u)[0] == pytest.approx((1.6 + 0.2 * away) * level)


def test_a_true_plant_that_differs_acts_on_the_deviation():
    mode = zj.Mode("leak", A=A + LEAK, acts_on="absolute")
    other = zj.Simulation(A=0.9 * A, C=2 * C)
    truth = Truth.of(plant(**AT_REST), [HEALTHY, mode], 5, False, other).models
    np.testing.assert_allclose(truth.shared.center, [np.zeros(3), np.r_[LEAK @ X0, 0]])


def test_the_warning_names_the_key():
    with pytest.warns(UserWarning, match='own A and D.*acts_on = "absolute"'):
        zj.Problem.of(plant(**AT_REST), [HEALTHY, zj.Mode("leak", A=A + LEAK, D=1)])


@pytest.mark.parametrize(
    ("modes", "more", "message"),
    [
        ([{"E": np.eye(2)}], {}, "E has size 2×2. Give 2 rows and 1 columns"),
        ([{"disturbance": box([1, 1])}], {}, "disturbance has 2 entries. Give 1"),
        ([{"actuator_gain": 0.5, "acts_on": "absolute"}], {}, "Remove acts_on"),
        ([{"A": A, "acts_on": "total"}], {}, "acts_on"),
        ([{"D": 1, "acts_on": "absolute"}], {"controller": zj.Controller(kp=1)}, "algebraic loop"),
        ([{"disturbance": 1}, {"disturbance": 2}, {"combines": ["0", "1"]}], {}, "one of its own"),
        ([{"B": B}, {"A": A, "acts_on": "absolute", "combines": ["0"]}], {}, "differ in acts_on"),
        (
            [{"C": 2 * C, "acts_on": "absolute"}],
            {"late_onset": True, "limits": zj.Limits(outputs={"upper": [500]})},
            "no output can be limited",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(modes, more, message):
    with pytest.raises(zj.InputError, match=message):
        own = [zj.Mode(str(number), **given) for number, given in enumerate(modes)]
        zj.Problem.of(plant(**AT_REST), [HEALTHY, *own], **more)


def test_the_absolute_reading_needs_the_operating_state():
    with pytest.raises(zj.InputError, match="Give the plant's operating_state"):
        zj.Model.of(plant(operating_input=U0), zj.Mode("leak", A=A, acts_on="absolute"))


@pytest.mark.parametrize("continuous", [False, True])
def test_late_and_drifting_modes_are_never_excluded(continuous):
    rates = A - continuous * np.eye(2)
    modes = [
        HEALTHY,
        zj.Mode("windy", E=OTHER_E, disturbance=box([0.2], [0.5]), profile={"ramp": 3}),
        zj.Mode("leak", A=rates + LEAK, C=1.1 * C, D=zj.Interval(0.1, 0.05), acts_on="absolute"),
    ]
    own = plant(rates, **AT_REST)
    own, modes = zj.discretise(own, modes, 0.7) if continuous else (own, modes)
    options = {"inputs": U0 + 0.3, "onset": [0, 5], "sampling": "vertex", "methods": ["window"]}
    results = zj.run(zj.Study(own, modes, steps=16, trials=100, **options))
    assert_sound(results)
    assert (results.counts["detected"] > 90).all()


def test_a_log_keeps_the_mode_that_made_it():
    own = {"A": A + LEAK, "D": 0.4, "E": OTHER_E, "disturbance": 0.3, "acts_on": "absolute"}
    modes = [HEALTHY, zj.Mode("leak", **own), zj.Mode("other", **own | {"acts_on": "deviation"})]
    random, level, rows = np.random.default_rng(0), X0, []
    for k in range(40):
        u, (w, v) = U0 + random.normal(), random.choice([-1, 1], 2)
        rows.append((u, C @ (level - X0) + Y0 + 0.4 * u * (k >= 20) + 0.01 * v))
        added = LEAK @ level + 0.3 * w * OTHER_E[:, 0] if k >= 20 else (0.03 + 0.1 * w) * E[:, 0]
        level = X0 + A @ (level - X0) + B @ (u - U0) + added
    inputs, outputs = map(np.array, zip(*rows))
    found = zj.diagnose(zj.Study(plant(**AT_REST), modes), inputs=inputs, outputs=outputs)
    assert found.alarm_row == 20 and found.consistent == ["leak"]


def test_bounded_risk_assumes_no_law_for_an_own_disturbance():
    """A late gust is far from zero-mean about the centre of its cover, and must be kept."""
    modes = [HEALTHY, zj.Mode("gust", disturbance=box([0.01], [1]))]
    still = zj.Plant(0.9, 1, 1, disturbance=0.01, noise=0.3, initial_set=0)
    problem = zj.Problem.of(still, modes, given_inputs=[0], steps=16, late_onset=True)
    test = zj.BoundedRiskTest.of(problem, risk=0.1)
    outputs = 10 * (1 - 0.9 ** np.arange(17))
    assert np.all(test.directions[:, 1] @ (outputs - test.centers[1]) < test.thresholds[:, 1])
    assert np.all(test.directions[:, 1] @ (0 - test.centers[1]) < test.thresholds[:, 1])
