"""Grids whose cells differ in structure: sizes, steps and a method's settings as axes."""

import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from helpers import assert_sound, box, command, needs_exact

import zonojax as zj
from zonojax.command.tasks.preparing import prepared, study_and_batches
from zonojax.studies.trials import engine
from zonojax.studies.trials.replay import _traces

# The order runs fastest, so its two groups take turns.
FILE = """
steps = "Horizon"
max_generators = "order"
trials = 30
methods = ["window"]

[plant]
A = [[0.83, 0.31], [-0.27, 0.79]]
B = [0.13, 0.41]
C = [1.7, 0.2]
disturbance = { radius = 0.013 }
noise = { radius = 0.03 }
initial_set = { radius = 0.11 }

[inputs]
sine = { amplitude = 1.3, period = 7 }

[[modes]]
name = "healthy"

[[modes]]
name = "weak"
actuator_gain = "gain"

[method.window]
length = "length"

[grid]
horizon = [9]
length = [1]
gain = [0.7, 0.75, 0.8]
order = [2, 12]
"""


@pytest.fixture
def study():
    Path("orders.toml").write_text(FILE)
    return zj.load_study("orders.toml")


def on_grid(study, **axes):
    return study.replace(grid=study.grid | axes)


def groups(study, method):
    return study_and_batches(study, {"methods": {"one": method}})[1]["one"]


def test_each_cell_has_the_trials_that_it_has_where_all_cells_are_like_it(study):
    results = zj.run(study)
    trials = results.trials()
    for order in study.grid["order"]:
        alike = zj.run(study, max_generators=order).trials()
        own = trials.order == order
        assert trials[own].equals(alike[own]) and not trials[~own].equals(alike[~own])
    assert_sound(results)
    for row in trials.iloc[[40, 170]].itertuples():
        trial = zj.replay(study, cell=row.cell, trial=row.trial)
        assert (trial.status.name.lower(), trial.last_step) == (row.status, row.step)
        assert trial.trace.estimates.generators.shape[-1] == row.order


def test_a_run_resumes_inside_a_group_and_its_folder_is_drawn_again(study, capsys, monkeypatch):
    whole = zj.run(study).trials()
    spans = [range(0, 47), range(47, 101), range(101, 180)]
    with monkeypatch.context() as patch:
        patch.setattr(engine.Engine, "spans", lambda *_: spans)
        code, _, said = command(capsys, "run", "orders.toml", "--out", "out")
    assert code == 0 and "window for 2 groups of cells" in said
    Path("out/outcomes/000000000000047.npz").unlink()
    assert zj.run(study, out="out").info["resumed_trials"] == 126
    assert zj.load_results("out").trials().equals(whole)
    stored = json.loads(Path("out/run.json").read_text())["study"]
    assert (stored["steps"], stored["max_generators"]) == ("horizon", "order")
    assert "replay.svg" in [path.name for path in zj.redraw("out", "svg")]
    with pytest.raises(zj.InputError, match="holds other results"):
        zj.run(study, out="out", max_generators=lambda cell: 14 - cell["order"])


@pytest.mark.slow
def test_steps_and_states_may_differ_from_python():
    def chain(cell):
        n = int(cell["states"])
        A = 0.4 * np.eye(n) + 0.6 * np.eye(n, k=-1)
        bounds = {"disturbance": 0.001, "noise": 0.01, "initial_set": 0.01, "inputs": box([1])}
        return zj.Plant(A, np.eye(n)[:, :1], np.eye(n)[-1:], **bounds)

    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.5)]
    grid = {"half": [1, 2], "states": [1, 3]}
    study = zj.Study(chain, modes, steps=lambda cell: 2 * cell["half"], grid=grid, trials=20)
    results = zj.run(study, methods=["exclusion-norm"])
    # An input takes a step for each state to reach the output.
    ends = results.trials().groupby("cell").agg({"status": set, "step": set})
    assert ends.status.tolist() == [{"isolated"}, {"undecided"}, {"isolated"}, {"isolated"}]
    assert ends.step.tolist() == [{1}, {2}, {1}, {3}]
    assert results.outline.steps == 4


@pytest.mark.slow
@needs_exact
def test_verify_checks_each_group(study):
    verification = zj.verify(on_grid(study, gain=[0.7]), trials=2)
    assert list(verification.checks) == ["window at order = 2", "window at order = 12"]
    assert verification.passed


def test_only_sizes_split_the_cells(study):
    study = on_grid(study, gain=[0.7], order=[12], horizon=[5, 9], length=[1, 3], risk=[0.1, 0.2])
    study = study.replace(settings={**study.settings, "bayes": {"risk": "risk"}})
    window, bayes = groups(study, "window"), groups(study, "bayes")
    assert window.cells == ([0, 1], [2, 3], [4, 5], [6, 7])
    assert bayes.cells == ([0, 1, 2, 3], [4, 5, 6, 7])
    for cell, values in enumerate(study.cells):
        problem = study.scenarios[cell].problem
        assert problem.steps == len(problem.given_inputs) - 1 == values["horizon"]
        assert window.methods[cell].test.length == values["length"]
        alone = groups(study, f"bayes:{values['risk']}")
        assert eqx.tree_equal(bayes.methods[cell], alone.methods[cell])


@pytest.mark.parametrize(
    "method, key, values",
    [
        ("probing", "lookahead", [1, 2]),
        ("probing", "softness", [1, 2]),
        ("joint", "sweeps", [1, 2]),
        ("joint", "widening", [0, 0.2]),
        ("degree", "stability_margin", [0.01, 0.02]),
        ("exclusion-stable", "bound", [0.95, 0.99]),
        ("detection", "bound", [0.95, 0.99]),
        ("bounded-risk", "length", [1, 2]),
        ("cusum", "variance", [0.1, 0.2]),
        ("chi-square", "risk", [0.1, 0.2]),
    ],
)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_setting_on_an_axis_traces(method, key, values):
    plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1, inputs=box([1]))
    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.5)]
    settings = {method: {key: "x"}}
    study = zj.Study(plant, modes, steps=3, inputs=[1], grid={"x": values}, settings=settings)
    own = groups(study, method)
    assert not eqx.tree_equal(own.methods[0], own.methods[1])
    eqx.filter_eval_shape(_traces, own.at(1), *np.zeros((3, 1), np.int32))


@needs_exact
@pytest.mark.parametrize("rate", ["x", lambda cell: cell["x"]])
def test_cells_with_other_settings_share_no_design(study, rate):
    study = on_grid(study, gain=[0.7], order=[12], x=[0.6, 0.9])

    def gains(rate, cell):
        own = groups(study.replace(settings={"w-radius": {"rate": rate}}), "w-radius")
        return own.methods[cell].observer.gain.gains.tolist()

    assert gains(rate, 1) == gains(0.9, 1) != gains(rate, 0)


def test_a_method_s_function_may_take_the_cell(study):
    def mine(problem, cell):
        return zj.Method(test=zj.WindowTest(int(cell["order"]) // 2))

    assert [groups(study, mine).methods[cell].test.length for cell in (4, 5)] == [1, 6]


def test_a_remark_counts_every_cell_s_setting(study):
    study = on_grid(study, gain=[0.7], order=[12], x=[1 / 9, 0.3]).replace(sampling="gaussian")
    changes = {"methods": ["bayes"], "settings": {"bayes": {"variance": "x"}}}
    assert "another variance" in prepared(study, changes).remarks["bayes"][0]


def test_a_log_and_an_analysis_take_the_one_cell(study):
    study = on_grid(study, gain=[0.7], order=[12])
    assert zj.analyze(study).max_generators == 12
    rest = np.zeros(6)
    assert zj.diagnose(study, inputs=rest, outputs=rest, method="window").alarm_row is None


def test_what_cannot_work_is_refused(study):
    def unwatched(cell):
        return [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.5, watched=cell["order"] < 5)]

    for changes, message in [
        ({"trials": "order"}, "trials cannot follow the grid"),
        ({"seed": lambda cell: 1}, "seed cannot follow the grid.*repeats"),
        ({"max_generators": "ordre"}, "max_generators.*Did you mean 'order'"),
        ({"steps": "gain"}, "steps is 0.7. Give a whole number"),
        ({"grid": study.grid | {"order": [4, 1]}}, "order = 1.*at least the 2 states"),
        ({"grid": study.grid | {"length": [1, 2.5]}}, "length = 2.5.*whole number"),
        ({"grid": study.grid | {"horizon": [9, 3]}, "onset": 4}, "horizon = 3.*onset"),
        ({"grid": study.grid | {"gain": [0.7], "order": range(2, 153)}}, "too many programs"),
        ({"modes": unwatched}, "order = 12.*watched in all cells"),
    ]:
        with pytest.raises(zj.InputError, match=message):
            prepared(study, changes)
    with pytest.raises(zj.InputError, match="tune makes one design"):
        zj.tune(study)


def test_an_axis_named_like_a_size_does_not_set_it_in_silence(study):
    with pytest.warns(UserWarning, match='add steps = "steps"'):
        assert on_grid(study, steps=[3, 4]).replace(steps=5).scenarios
