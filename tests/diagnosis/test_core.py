"""`simulate`, `observe` and `Bank`, as a JAX user calls them."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box
from jax.sharding import Mesh, PartitionSpec

import zonojax as zj
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.studies.methods.catalogue import PRESETS, named_method
from zonojax.studies.trials.trial import seed_words, trial_key

KEY = jax.random.key(0)
MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.5)]
BOUNDS = {"disturbance": 0.01, "noise": 0.02, "initial_set": 0.1, "inputs": 1}
PI = zj.Controller(kp=0.5, ki=0.1)
DEFAULT = zj.Method()


def plant(a=0.8, **more):
    return zj.Plant(a, 1, 1, **BOUNDS | more)


def problem_of(own=None, modes=MODES, steps=6, **more):
    return zj.Problem.of(own or plant(), modes, steps=steps, max_generators=12, **more)


def constant(gain, **more):
    return zj.Method(zj.Predictor(zj.FixedGain(gain)), zj.InputSequence([[1.0]]), **more)


def test_margins_and_their_gradient_are_the_closed_form_also_after_the_exclusion():
    inputs, outputs = np.ones((4, 1)), np.array([0.0, 0.5, 0.9, 1.22, 1.476])

    def closed_form(gain):
        center, radius, margins = 0.0, 0.1, []
        for y, later in zip(outputs, outputs[1:]):
            center = 0.8 * center + 1 + gain * (y - center)
            radius = abs(0.8 - gain) * radius + 0.01 + abs(gain) * 0.02
            margins.append(abs(later - center) / (radius + 0.02))
        return jnp.array(margins)

    def ours(gain):
        return zj.observe(problem_of(), constant(gain[None, None]), inputs, outputs).margins[:, 0]

    gain = jnp.array(0.3)
    assert closed_form(gain).min() > 1
    np.testing.assert_allclose(ours(gain), closed_form(gain), rtol=1e-9)
    np.testing.assert_allclose(jax.jacrev(ours)(gain), jax.jacrev(closed_form)(gain), rtol=1e-7)


def nonlinear():
    return zj.nonlinear_plant(
        next=lambda x, u: 0.7 * x + 0.1 * jnp.sin(x) + u,
        outputs=lambda x, u: x,
        **BOUNDS | {"initial_set": box([0.1]), "inputs": box([1])},
    )


FEATURES = {
    "plain": lambda: (plant(), {}),
    "operating point": lambda: (plant(operating_input=0.2, operating_output=3.0), {}),
    "feedthrough": lambda: (plant(D=0.3), {}),
    "controller": lambda: (plant(), {"controller": PI}),
    "limits": lambda: (plant(), {"controller": PI, "limits": zj.Limits(outputs=(-0.9, 0.9))}),
    "controller and feedthrough": lambda: (plant(D=0.3), {"controller": zj.Controller(ki=0.1)}),
    "equations": lambda: (nonlinear(), {}),
}
QUICK = ("plain", "limits", "controller and feedthrough")


@pytest.mark.parametrize(
    "feature",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in FEATURES],
)
def test_a_replay_simulate_observe_and_a_loop_of_one_s_own_agree(feature):
    own, loop = FEATURES[feature]()
    problem = problem_of(own, **loop)
    trace = zj.simulate(problem, DEFAULT, trial_key(seed_words(0), 0, 0), 1)
    assert trace.alive[-1].tolist() == [False, True]

    study = zj.Study(own, MODES, steps=6, max_generators=12, methods={"m": DEFAULT}, **loop)
    replayed = zj.replay(study, "m")
    upto = slice(replayed.last_step + 1)
    np.testing.assert_allclose(trace.outputs[upto], replayed.trace.outputs[upto], rtol=1e-9)
    np.testing.assert_array_equal(trace.alive[upto], replayed.trace.alive[upto])

    inputs = trace.inputs if own.D is None else trace.pending
    observed = zj.observe(problem, DEFAULT, inputs, trace.outputs)
    np.testing.assert_allclose(observed.margins, trace.margins, rtol=1e-7, atol=1e-9)
    assert observed.states is None

    bank = zj.Bank(problem, DEFAULT)
    state = bank.init(trace.outputs[0], bank.first_input())
    choose, step = jax.jit(bank.choose), jax.jit(bank.step)
    for input, output in zip(trace.inputs, trace.outputs[1:]):
        choice = choose(state)
        np.testing.assert_allclose(choice.input, input, atol=1e-9)
        state, report = step(state, choice, output)
    np.testing.assert_allclose(report.margins, trace.margins[-1], rtol=1e-7)


def test_a_controller_follows_the_input_that_was_really_applied():
    controller = zj.Controller(A=1, B=1, C=0.1, D=0.5, B_applied=2)
    bank = zj.Bank(problem_of(controller=controller), zj.Method(input_rule=zj.NoProbe()))
    state = bank.init(0.05)
    for input, output in ((0.3, 0.04), (0.1, -0.02)):
        state = bank.step(state, input, output)[0]
    own_state = -0.05 - 0.04 + 2 * (0.3 + 0.1)
    assert bank.choose(state).input[0] == pytest.approx(0.1 * own_state + 0.5 * 0.02)


def sampled():
    flowing = zj.Plant(-1.0, 1, 1, **BOUNDS)
    return zj.discretise(flowing, [zj.Mode("healthy"), zj.Mode("leak", A=-3.0)], 0.5)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "case",
    [
        sampled,
        lambda: (plant(), [MODES[0], dataclasses.replace(MODES[1], profile=zj.Profile(ramp=3))]),
        lambda: (
            plant(),
            [MODES[0], zj.Mode("weak", actuator_gain=zj.Interval([0.5], [0.2]), steady=True)],
        ),
    ],
    ids=["sampled", "profile", "steady"],
)
@pytest.mark.slow
def test_no_late_fault_is_excluded_at_the_vertices(case, precision, as_users_compile):
    problem = problem_of(*case(), steps=10, late_onset=True)
    method = zj.Method(test=zj.WindowTest())
    onsets = np.arange(600) % 6

    def trial(key, onset):
        return zj.simulate(problem, method, key, 1, onset=onset, sampling="vertex").alive

    with float64_enabled(precision == "float64"):
        alive = np.asarray(jax.jit(jax.vmap(trial))(jax.random.split(KEY, 600), onsets))
    assert alive[:, :, 1].all() and not alive[:, -1, 0].any()
    assert alive[np.arange(11) < onsets[:, None]].all()


def test_the_truth_is_what_the_plant_and_the_mode_say_of_it():
    still = plant(0.0, disturbance=0, initial_state=[0.07])
    gains = zj.Interval([0.5], [0.2])
    ramp = zj.Mode("m", actuator_gain=gains, actual={"actuator_gain": [0.4]}, profile={"ramp": 3})
    trace = zj.simulate(problem_of(still, [MODES[0], ramp], steps=4), constant([[0.0]]), KEY, 1)
    np.testing.assert_allclose(trace.states[:, 0], [0.07, 0.8, 0.6, 0.4, 0.4])


def test_a_truth_apart_from_the_model_and_a_sampler_of_one_s_own():
    def silence(key, step, last):
        return 0 * last

    truth = problem_of(plant(0.5, initial_set=0))
    trace = zj.simulate(problem_of(), constant([[0.8]]), KEY, 0, truth=truth, sampling=silence)
    np.testing.assert_allclose(trace.outputs[:, 0], 2 - 2 * 0.5 ** np.arange(7), atol=1e-12)
    assert not trace.alive[-1].any()


def test_a_gradient_in_the_plant_is_the_finite_difference():
    @jax.jit
    def margin(a):
        problem = zj.Problem.of(zj.Plant(a * jnp.ones((1, 1)), 1, 1, **BOUNDS), MODES, steps=4)
        return zj.simulate(problem, constant([[0.3]]), KEY, 1).margins.sum()

    difference = (margin(0.8 + 1e-6) - margin(0.8 - 1e-6)) / 2e-6
    assert jax.grad(margin)(0.8) == pytest.approx(float(difference), rel=1e-6)


def test_a_missing_output_excludes_nothing_and_a_later_one_does():
    trace = zj.observe(problem_of(), DEFAULT, [1.0, 1.0], [0.0, np.nan, 0.9])
    assert trace.alive.tolist() == [[True, True], [True, True], [False, True]]
    assert not trace.banks.broken.any()


def test_with_feedthrough_an_output_whose_input_is_unknown_is_left_out():
    with pytest.warns(UserWarning, match="last output is left out"):
        trace = zj.observe(problem_of(plant(D=1.0)), DEFAULT, [0.0], [0.0, 0.7])
    assert trace.alive.all()


def test_a_window_never_errs_past_the_problem_s_steps():
    method, problem = zj.Method(test=zj.WindowTest()), problem_of(steps=3)
    long = zj.simulate(problem_of(steps=12), method, KEY, 0, sampling="vertex")
    assert zj.observe(problem, method, long.inputs, long.outputs).margins[:, 0].max() <= 1
    for options in (zj.Options(), zj.Options(exact_margins=False)):
        bank = zj.Bank(problem, method, options)
        state = bank.init(long.outputs[0])
        for input, output in zip(long.inputs, long.outputs[1:]):
            state = bank.step(state, input, output)[0]
        assert state.alive.tolist() == state.broken.tolist() == [True, False]


def test_a_risk_for_given_inputs_is_not_claimed_for_others():
    problem = problem_of(given_inputs=[[1.0]], steps=3)
    method = zj.Method(test=zj.BoundedRiskTest.of(problem))
    trace = zj.observe(problem, method, [-1.0] * 3, [0, -1, -1.8, -2.44])
    assert trace.alive[-1, 0] and trace.banks.broken[-1, 0]
    with pytest.raises(zj.InputError, match="given inputs"):
        zj.Method(input_rule=zj.AAFDInput(), test=method.test)


def test_an_exported_step_is_stored_and_gives_the_same_state():
    bank = zj.Bank(problem_of(), DEFAULT)
    state, input, output = bank.init(0.0), jnp.ones(1), jnp.array([0.5])
    exported = jax.export.export(jax.jit(bank.step))(state, input, output)
    assert "zonojax_" not in "".join(
        line for line in exported.mlir_module().splitlines() if "custom_call" in line
    )
    ours, theirs = bank.step(state, input, output), exported.call(state, input, output)
    assert theirs[0].alive.tolist() == [False, True]
    np.testing.assert_allclose(theirs[1].margins, ours[1].margins, rtol=1e-6)


def sharded(function):
    mesh = Mesh(np.array(jax.devices()[:1]), ("trials",))
    split = PartitionSpec("trials")
    batched = jax.vmap(function, (None, 0))
    return jax.shard_map(batched, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split)


def value_and_slope(parts, key):
    total = eqx.filter_value_and_grad(lambda both: zj.simulate(*both, key, 1).margins.sum())
    return total(parts)[0]


def test_shard_map_gives_what_vmap_does():
    parts, keys = (problem_of(), constant([[0.3]])), jax.random.split(KEY, 4)
    plain = jax.jit(jax.vmap(value_and_slope, (None, 0)))(parts, keys)
    np.testing.assert_allclose(jax.jit(sharded(value_and_slope))(parts, keys), plain, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*sorted(PRESETS.keys() - {"separating"}), "ball", "flow", "loop"])
def test_every_named_method_traces_under_grad_vmap_and_shard_map(name):
    studies = {"ball": "four-tank", "flow": "nonlinear-tanks", "loop": "tanks-under-pi"}
    study = zj.load_study(studies.get(name, "four-tank"))
    own = study.plant_at(0)
    own = dataclasses.replace(own, inputs=zj.Ball([0, 0], 1)) if name == "ball" else own
    given = [[1.0, 0]] if name == "bounded-risk" else None
    problem = problem_of(own, study.modes_at(0), 2, given_inputs=given, **study.loop_at(0))
    parts = (
        problem,
        named_method({"ball": "joint"}.get(name, name if name in PRESETS else "probing"))(problem),
    )
    assert jax.eval_shape(sharded(value_and_slope), parts, jax.random.split(KEY, 2)).shape == (2,)


def emptied(part):
    """The part, with every module in it replaced by one of an empty subclass."""
    kinds = (
        zj.AbstractObserver,
        zj.AbstractGainRule,
        zj.AbstractInputRule,
        zj.AbstractTest,
        zj.AbstractBankTest,
        zj.AbstractReduction,
        zj.Method,
    )
    if not isinstance(part, kinds):
        return part
    copy = object.__new__(type("Empty", (type(part),), {"__module__": __name__}))
    for field in dataclasses.fields(part):
        object.__setattr__(copy, field.name, emptied(getattr(part, field.name)))
    return copy


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(PRESETS.keys() - {"separating"}))
def test_empty_subclasses_trace_to_their_parents_program(name):
    study = zj.load_study("four-tank")
    given = [[1.0, 0]] if name == "bounded-risk" else None
    problem = problem_of(study.plant_at(0), study.modes_at(0), 2, given_inputs=given)
    method = named_method(name)(problem)

    def verdicts(method, key):
        method = zj.Method(method.observer, method.input_rule, method.test)
        return zj.simulate(problem, method, key, 1, options=zj.Options(False, ())).alive

    parent, child = (str(jax.make_jaxpr(verdicts)(own, KEY)) for own in (method, emptied(method)))
    assert parent == child


class Outside(zj.AbstractBankTest):
    as_one: bool = eqx.field(default=False, static=True)

    def __call__(self, evidence, memory):
        residual = evidence.each.residual
        margins = abs(residual.center[:, 0]) / residual.radius[:, 0]
        return margins.max() if self.as_one else margins, memory


def test_a_test_across_modes_reads_the_observers_residuals():
    own, usual = (
        zj.simulate(problem_of(), m, KEY, 1) for m in (zj.Method(test=Outside()), DEFAULT)
    )
    np.testing.assert_allclose(own.margins, usual.margins, rtol=1e-9)


@pytest.mark.parametrize("inner", [zj.NoProbe(), zj.InputSequence([[0.0]])], ids=["whole", "probe"])
def test_what_a_wrapper_makes_of_a_safe_input_is_filtered_again(inner):
    class Pushed(zj.InputWrapper):
        def __call__(self, situation):
            choice = super().__call__(situation)
            return choice._replace(input=choice.input + 5)

    problem = problem_of(controller=PI, limits=zj.Limits(outputs=(-0.9, 0.9)))
    trace = zj.simulate(problem, zj.Method(input_rule=Pushed(inner)), KEY, 0, sampling="vertex")
    assert 0.6 < trace.true_outputs.max() <= 0.9


def test_a_nan_in_a_reading_is_missing_too():
    bank = zj.Bank(problem_of(), DEFAULT)
    state = bank.step(bank.init(0.0), 1.0, zj.Reading(np.array([np.nan])))[0]
    assert bank.step(state, 1.0, 0.9)[0].alive.tolist() == [False, True]


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: zj.simulate(problem_of(), DEFAULT, KEY, 2), "injected is 2.*0 to 1"),
        (lambda: zj.simulate(problem_of(), DEFAULT, KEY, "weak"), "one whole number"),
        (lambda: zj.simulate(problem_of(), DEFAULT, 0, 1), "jax.random.key"),
        (lambda: zj.simulate(problem_of(), DEFAULT, KEY, 1, onset=2), "late_onset=True"),
        (lambda: zj.simulate(problem_of(), DEFAULT, KEY, 1, sampling="pink"), "uniform"),
        (lambda: zj.simulate(problem_of(), "window", KEY, 1), "zj.Method"),
        (lambda: zj.simulate(plant(), DEFAULT, KEY, 1), "zj.Problem"),
        (lambda: zj.simulate(problem_of(), DEFAULT, KEY, 1, truth=plant()), "must be a Problem"),
        (lambda: zj.observe(problem_of(), DEFAULT, np.ones(3), np.ones(2)), "3 inputs and 2"),
        (lambda: zj.observe(problem_of(), DEFAULT, np.ones((2, 2)), np.ones(3)), "one row of 1"),
        (lambda: zj.Bank(problem_of(), DEFAULT, zj.Options(kept_modes=(5,))), "indices"),
        (lambda: zj.Options(pooled_axes="trials"), "as tuples"),
        (lambda: zj.Bank(problem_of(), DEFAULT).init(None), "NaN for a missing"),
        (lambda: zj.simulate(problem_of(), zj.Method(test=Outside(True)), KEY, 1), "one a mode"),
        (
            lambda: zj.simulate(
                problem_of(*sampled(), late_onset=True, simulated=False), DEFAULT, KEY, 1
            ),
            "simulated=True",
        ),
        (lambda: zj.Bank(problem_of(), DEFAULT).init(np.ones(2)), r"shape \(2,\)"),
        (lambda: zj.Bank(problem_of(plant(D=1)), DEFAULT).init(0.0), "feedthrough"),
    ],
)
def test_a_slip_gets_a_clear_error(call, words):
    with pytest.raises(zj.InputError, match=words):
        call()


def test_options_decide_the_rounding_whatever_was_traced_before():
    widths = jax.jit(
        lambda options: zj.observe(
            problem_of(), constant([[0.8]]), [1e9], [0, 1e9], options=options
        ).estimates.generators[1, 0]
    )
    neglected, bounded = (abs(widths(zj.Options(neglects_rounding=n))).sum() for n in (True, False))
    assert neglected == pytest.approx(0.01 + 0.8 * 0.02, rel=1e-12) and bounded > neglected + 1e-7


def test_a_traced_index_that_is_no_mode_gives_nans_and_excludes_nothing():
    trace = jax.vmap(lambda index: zj.simulate(problem_of(), DEFAULT, KEY, index))(jnp.arange(3))
    assert np.isnan(trace.outputs).any(axis=(1, 2)).tolist() == [False, False, True]
    assert trace.alive[2].all()


def test_limits_that_cannot_be_promised_are_warned_of():
    with pytest.warns(UserWarning, match="nothing is promised of the limits"):
        problem_of(controller=PI, limits=zj.Limits(outputs=(-0.1, 0.1)), late_onset=True)
    with pytest.warns(UserWarning, match="because the plant has feedthrough"):
        problem_of(plant(D=1), limits=zj.Limits(outputs=(-9, 9)))


def test_a_mode_that_cannot_be_simulated_still_has_a_problem():
    problem = problem_of(modes=[MODES[0], dataclasses.replace(MODES[1], actual={"A": [[2.0]]})])
    with pytest.raises(zj.InputError, match="mode 'weak'"):
        zj.simulate(problem, DEFAULT, KEY, 1)
