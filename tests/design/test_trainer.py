"""`tune` on a user's own method: batches, units, held-out progress, and stopping and resuming."""

import shutil
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import SAMPLES, assert_sound, box, command

import zonojax as zj
from zonojax.command.files.checkpoints import Identity, load_checkpoint, save_checkpoint
from zonojax.studies.design.batch_size import batch_shape
from zonojax.studies.design.constraints import Constraints
from zonojax.studies.design.scaling import units_of
from zonojax.studies.design.stepper import Stepper
from zonojax.studies.design.training import HeldOut, Training
from zonojax.studies.design.tunable import Tunable
from zonojax.studies.design.tuning import feasible

MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.8])]
PLANT = zj.Plant(0.9, 0.1, 1, disturbance=0.01, noise=0.02, initial_set=0.02, inputs=box([1]))
LOOP = zj.Study(
    PLANT, MODES, inputs=[0.0], steps=6, controller=zj.Controller(kp=1.0), max_generators=5
)
# A NumPy constant, which the descent and the comparison read in different precisions.
NOTHING = np.zeros(1)


class Corrected(zj.AbstractGainRule):
    correction: jax.Array
    frozen: float = 0.25

    def __call__(self, forecast):
        return self.correction + jax.lax.stop_gradient(self.frozen) + NOTHING * forecast.innovation


def corrected(start=1e-3):
    return zj.Method(zj.Predictor(Corrected(np.full((1, 1), start))), test=zj.HullTest())


def towards_a_half(rollout):
    return ((rollout.trace.gains - 0.75) ** 2).mean() + 1e-3 * rollout.trace.margins.mean()


def trained(method=None, loss=towards_a_half, **options):
    options = {"optimizer": optax.adam(0.02), "iterations": 150, "batch_size": 12} | options
    return zj.tune(LOOP, method or corrected(), loss=loss, **options)


def test_a_small_weight_reaches_the_minimum_and_the_report_says_how(capsys):
    shapes = set()

    def loss(rollout):
        shapes.add(rollout.trace.margins.shape)
        return towards_a_half(rollout)

    tuned = trained(loss=loss)
    gain, said = tuned.method.observer.gain, capsys.readouterr().err
    assert gain.correction == pytest.approx(0.5, abs=0.02)
    assert gain.frozen == 0.25
    assert tuned.start.observer.gain.correction == 1e-3
    assert shapes == {(1, 12, 1, 6, 2)}
    assert tuned.batch_size == 12 and "batch size of 12 trials" in said
    assert tuned.held_out.iterations.tolist() == [*range(0, 150, 20), 150]
    assert "after 150: held-out loss" in said
    assert (tuned.held_out.losses[-1] < 0.01 * tuned.held_out.losses[0].max()).all()
    # The inputs are given, so no probing belongs in the comparison.
    assert list(tuned.comparison.outline.methods) == ["kalman", "start", "tuned"]
    assert "No gradient reached method.observer.gain.frozen." in str(tuned)
    assert "not finite in 300 of 300" in str(tuned._replace(losses=tuned.losses * np.nan))
    assert len(zj.plot.loss(tuned.losses, tuned.held_out).axes) == 2


@pytest.mark.slow
def test_without_scaling_the_optimiser_takes_its_own_steps():
    def square(rollout):
        return ((rollout.trace.gains - 0.75) ** 2).mean()

    options = {"optimizer": optax.sgd(0.1), "iterations": 3, "starts": 1}
    tuned = trained(corrected(-1.5), square, scale=False, **options)
    # Each step takes a fifth off the distance to 0.5.
    assert tuned.method.observer.gain.correction == pytest.approx(0.5 - 2 * 0.8**3, rel=1e-5)


@pytest.mark.parametrize(
    ("start", "effect", "least", "most"),
    [(1e-3, 1, 1, 1), (0, 1, 1, 1), (1e-6, 1e6, 1e-6, 1e-5), (0, 1e6, 1e-6, 1e-5), (40, 1, 40, 40)],
)
def test_an_array_s_unit_follows_its_effect_and_not_its_start(start, effect, least, most):
    def margins(tunable):
        return 1 + effect * (tunable.method.observer.gain.correction - start)

    problem, free = LOOP.scenarios[0].problem, Constraints(None, None)
    units = units_of(Tunable(corrected(float(start))), problem, free, None, margins)
    assert least <= units.method.observer.gain.correction <= most


def test_the_default_batch_suits_a_network_and_a_given_one_is_kept():
    pumps = zj.load_study(SAMPLES / "three-pumps.toml")
    assert np.prod(batch_shape(LOOP.replace(steps=30), corrected(), None, None)) == 64
    for study in pumps, zj.load_study("four-tank"):
        for wanted in 1, 7, 100:
            shape = batch_shape(study, corrected(), None, wanted)
            assert 0 <= np.prod(shape) * len(study.injected) - wanted <= 3 + wanted / 3
    with pytest.raises(zj.InputError, match="Lower batch_size"):
        batch_shape(pumps, corrected(), None, 10**9)


@pytest.mark.slow
def test_an_interrupted_tuning_resumes_to_the_same_end(monkeypatch, capsys):
    whole, step = trained(iterations=40), Stepper.step

    def interrupted(self, state, batch):
        if batch == 25:
            raise KeyboardInterrupt
        return step(self, state, batch)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Stepper, "step", interrupted)
        trained(iterations=40, checkpoint="net.npz")
    resumed = trained(iterations=40, checkpoint="net.npz")
    assert "Resuming after 20" in capsys.readouterr().err
    assert eqx.tree_equal(resumed.method, whole.method)
    assert (resumed.losses == whole.losses).all()
    assert (resumed.held_out.losses == whole.held_out.losses).all()
    stored = Path("net.npz").read_bytes()
    with pytest.raises(zj.InputError, match="net.npz.*another study"):
        trained(loss=lambda rollout: 2 * towards_a_half(rollout), checkpoint="net.npz")
    assert Path("net.npz").read_bytes() == stored


@pytest.mark.slow
def test_a_checkpoint_of_format_1_trains_on():
    shutil.copy(SAMPLES / "checkpoint-format-1.npz", "net.npz")
    first = np.load("net.npz")[".progress.losses"]
    tuned = trained(checkpoint="net.npz")
    assert len(first) == 20 and (tuned.losses[:20] == first).all()
    assert tuned.method.observer.gain.correction == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_the_command_resumes_and_leaves_no_checkpoint(monkeypatch, capsys):
    words = "tune", SAMPLES / "three-pumps.toml", "--out", "d.json", "--parts", "inputs"
    words += "--iterations", 12, "--batch-size", 6, "--starts", 1, "--trials", 10
    Path("d-checkpoint.npz").write_text("mine")
    run = Training.run

    def interrupted(self, report):
        run(self, lambda progress: len(progress.losses) and signal())

    def signal():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Training, "run", interrupted)
        code, _, error = command(capsys, *words)
    assert code == 130 and "same command resumes" in error
    code, out, error = command(capsys, *words)
    assert code == 0 and "Resuming after 10 from d-checkpoint-2.npz" in error
    assert "window minus tuned" in out
    assert [path.read_text() for path in Path().glob("*.npz")] == ["mine"]


def test_a_checkpoint_keeps_keys_and_refuses_what_it_is_not():
    identity, path = Identity("a", np.ones(2)), Path("c.npz")
    tree = HeldOut(jax.random.key(3), np.ones((4, 2)), np.float32(2))
    like = HeldOut(jax.random.key(0), np.ones((0, 2)), np.float32(0))
    assert load_checkpoint(path, identity, like) is None
    save_checkpoint(path, identity, tree)
    found = load_checkpoint(path, identity, like)
    assert found.iterations == tree.iterations and found.losses.shape == (4, 2)
    for other, shapes in (Identity("b", np.ones(2)), like), (identity, like._replace(rates=[1, 2])):
        with pytest.raises(zj.InputError, match="another study"):
            load_checkpoint(path, other, shapes)
    np.savez("later.npz", **dict(np.load(path)) | {"format": 2})
    Path("cut.npz").write_bytes(path.read_bytes()[:300])
    np.save("plain.npy", np.ones(2))
    for name, words in ("later.npz", "Upgrade"), ("cut.npz", "not a whole"), ("plain.npy", "not a"):
        with pytest.raises(zj.InputError, match=words):
            load_checkpoint(Path(name), identity, like)


def test_a_descent_that_relapses_returns_its_best_arrays():
    training = Training.__new__(Training)
    training._stepper = type("Host", (), {"tunable": staticmethod(lambda scaled: scaled)})
    losses = np.array([[1.0, 1.0, 1.0, 1.0], [0.0, 0.0, 0.0, 1.1], [0.05, 0.5, np.nan, 1.2]])
    last = type("State", (), {"scaled": "last"})
    training.progress = [last] * 4, ["best"] * 4, None, HeldOut(None, losses, None)
    assert training.results() == ["last", "best", "best", "last"]


class Remembering(zj.AbstractGainRule):
    """A gain that grows with a filtered innovation."""

    share: float = 1.0
    weight: float = 0.0

    def init(self, estimate, first):
        return jnp.zeros(())

    def update(self, forecast, gain):
        return 0.5 * forecast.memory + forecast.innovation[0]

    def __call__(self, forecast):
        return (self.share + self.weight * jnp.tanh(20 * forecast.memory)) * forecast.kalman_gain()


class Reacting(zj.AbstractInputRule):
    bias: float = 0.1
    slope: float = 0.0
    keeps_to_the_set: bool = eqx.field(default=True, static=True)

    def __call__(self, situation):
        input = self.bias + self.slope * situation.instants.output[0]
        inputs = situation.problem.admissible_inputs()
        return zj.Choice(inputs.project(input) if self.keeps_to_the_set else input)


@pytest.mark.slow
def test_rules_with_memory_and_feedback_are_trained_on_a_plant_with_tolerances():
    bounds = {"disturbance": 0.005, "noise": 0.02, "initial_set": 0.02, "inputs": box([1])}
    plant = zj.Plant(zj.Interval(0.9, 0.002), 0.1, 1, steady=True, **bounds)
    study = zj.Study(plant, MODES, steps=8, trials=300, max_generators=6)
    method = zj.Method(zj.Predictor(Remembering()), Reacting())
    tuned = zj.tune(study, method, iterations=80, starts=1)
    assert tuned.results.rate("tuned") > tuned.comparison.rate("start") + 0.5
    assert not tuned.without_gradient and not tuned.violations()
    assert_sound(tuned.results)


@pytest.mark.slow
def test_an_input_rule_that_leaves_its_set_is_reported():
    study = zj.Study(PLANT, MODES, steps=3, max_generators=5)
    with pytest.warns(UserWarning, match="left the input set"):
        tuned = zj.tune(study, zj.Method(input_rule=Reacting(0.9, 0.0, False)), iterations=40)
    assert "project" in str(tuned)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"batch_size": 0}, "batch_size is 0"),
        ({"scale": "no"}, "True or False"),
        ({"optimizer": optax.adam}, "with its rate"),
        ({"parameters": 1.0}, "need a function"),
        ({"out": "a.json", "checkpoint": "a.json"}, "the same file"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(zj.InputError, match=words):
        zj.tune(LOOP, **options)


def test_a_loss_must_give_one_number():
    method = zj.Method(zj.Predictor(Corrected(np.ones((1, 1)), 1)))
    with (
        pytest.warns(UserWarning, match="method.observer.gain.frozen is a whole number"),
        pytest.raises(zj.InputError, match=r"loss returns float32\[1, 12, 1, 6, 2\]"),
    ):
        trained(method, lambda rollout: rollout.trace.margins)


def test_a_fixed_gain_stays_free_in_physical_units():
    units = np.array([3.7e4, 2.1e-4])
    A = units[:, None] * np.array([[0.83, 0.05], [0.17, 0.88]]) / units
    bounds = {name: box(0.02 * units) for name in ("disturbance", "noise", "initial_set")}
    study = zj.Study(zj.Plant(A, units[:, None], np.eye(2), **bounds), inputs=[1.0])
    gains = 0.5 * np.eye(2)[None]
    kept = feasible(study, zj.Method(zj.Predictor(zj.FixedGain(gains)))).observer.gain.gains
    assert (kept - gains) * units / units[:, None] == pytest.approx(0, abs=1e-9)
