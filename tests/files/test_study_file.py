from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from helpers import SAMPLES, command

import zonojax as zj
from zonojax.command.files.bundled import BUNDLED, bundled_studies
from zonojax.command.tasks.preparing import study_and_batches

FOUR_TANK = (BUNDLED / "four-tank.toml").read_text("utf-8")
TCLAB = (SAMPLES / "tclab.toml").read_text("utf-8")
A_LINE, A = "A = [[0.99345, 0], [0.0621, 0.9379]]", np.array([[0.99345, 0], [0.0621, 0.9379]])


def arrays(text):
    Path("study.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    return [
        np.asarray(leaf).tolist() for leaf in jax.tree.leaves(zj.load_study("study.toml").scenarios)
    ]


@pytest.mark.parametrize("name", bundled_studies())
@pytest.mark.slow
@pytest.mark.usefixtures("as_users_compile")
def test_a_bundled_study_is_valid(name):
    study = zj.load_study(name)
    assert list(study_and_batches(study, {})[1]) == list(study.methods)


@pytest.mark.parametrize(
    "text",
    [
        TCLAB.encode("utf-8-sig"),
        TCLAB.replace("\n", "\r\n").encode("utf-16"),
        TCLAB.replace("[plant]", "[Plant]")
        .replace("A =", "a =")
        .replace("initial_set", "Initial-Set")
        .replace("center", "centre"),
        TCLAB.replace("F = [[1]]", "F = 1")
        .replace("[0.4]", "0.4")
        .replace("[[0.00503], [0]]", "[0.00503, 0]")
        .replace("[[0, 1]]", "[0, 1]"),
        TCLAB.replace("F = [[1]]", "F = [[1]]\nD = 0"),
        TCLAB.replace("{ radius = [1, 1] }", "{ generators = [[1, 0], [0, 1]] }").replace(
            "{ radius = [0.4] }", "{ lower = -0.4, upper = 0.4 }"
        ),
    ],
    ids=[
        "byte-order mark",
        "utf-16",
        "letter case",
        "scalars and lists",
        "zero feedthrough",
        "other forms of sets",
    ],
)
def test_a_variant_reads_as_the_clean_file(text):
    assert arrays(text) == arrays(TCLAB)


def test_matrices_from_files():
    scipy.io.savemat("model.mat", {"A": A, "Ad": A, "B": 1})
    np.savez("model.npz", A=A, B=1)
    np.savetxt("a.csv", A, delimiter=",", header="the state matrix")
    Path("european.csv").write_text("x1;x2\n0,99345;0\n0,0621;0,9379\n")
    for name in ("model.mat", "model.mat:Ad", "model.npz", "a.csv", "european.csv"):
        assert arrays(TCLAB.replace(A_LINE, f'A = "{name}"')) == arrays(TCLAB)


def test_a_pickle_is_never_loaded():
    class Trap:
        def __reduce__(self):
            return Path("ran").touch, ()

    np.savez("model.npz", A=np.array([Trap()]))
    with pytest.raises(zj.InputError, match="plain numeric arrays"):
        arrays(TCLAB.replace(A_LINE, 'A = "model.npz"'))
    assert not Path("ran").exists()


def test_given_inputs():
    Path("u.csv").write_text("u\n1\n2\n3\n")
    tables = {
        'file = "u.csv"': [1, 2, 3],
        "constant = 2": [2],
        "sine = { amplitude = 2, period = 4, offset = 1 }": [1, 3, 1, -1],
    }
    for table, expected in tables.items():
        Path("study.toml").write_text(f"steps = 3\n{TCLAB}\n[inputs]\n{table}")
        assert zj.load_study("study.toml").scenarios[
            0
        ].problem.given_inputs.ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("trials =", "trails =", "unknown key 'trails'. Did you mean 'trials'?"),
        (
            "disturbance =",
            "disturbence =",
            "plant: unknown key 'disturbence'. Did you mean 'disturbance'?",
        ),
        (", [0.031219, 0]]", "]", "plant: B has size 3×2. Give 4 rows."),
        ("[0.08325, 0]", "[0.08325]", "B has rows of different lengths"),
        ("0.9841", "nan", "A has a NaN or an infinity at entry (1, 1)"),
        ("f1 = [0.1,", "f1 = [nan,", "f1 has a NaN"),
        ("noise = { radius = [0.1,", "noise = { radius = [-0.1,", "noise: radius"),
        ("noise = { radius = [0.1,", "noise = { radius = [", "noise has 3 entries. Give 4"),
        ('"aafd"', '"aafe"', "unknown method 'aafe'. Did you mean 'aafd'?"),
        ('inject = ["pump-1"', 'inject = ["pump-3"', "inject: unknown mode 'pump-3'"),
        ('["f1", 1]', '["f3", 1]', "unknown grid axis 'f3'"),
        (
            '["f1", 1], radius = [0.05, 0]',
            '["f1", 1, 1], radius = 0',
            "mode 'pump-1': actuator_gain has size 3. Give 2 numbers.",
        ),
        ('name = "healthy"', 'name = "pump-2"', "two modes are named"),
        ("initial_state = [0,", "initial_state = [1,", "outside initial_set"),
        ("steps = 10", "steps = 0", "steps is 0"),
        ("steps = 10", "steps = 10\nonset = 11", "onset"),
        ("steps = 10", "steps = 10\nformat = 2", "Upgrade"),
        ("steps = 10", "steps = 1,5", "not valid TOML"),
        ("max_generators = 60", "max_generators = 3", "at least the 4 states"),
        ("max_generators = 60", "max_generators = 1000000", "too many generators"),
        ("[grid]", "[grid]\nx = { start = 0, stop = 1, count = 9000 }", "too many grid cells"),
        ("[grid]", "[method.aafd]\nlength = 3\n[grid]", "length does not apply"),
        ("[grid]", "[method.window]\nlenght = 3\n[grid]", "Did you mean 'length'?"),
        ("inputs = { radius = [0.6, 0.6] }", "", "Add plant.inputs"),
        ("A = [[0.9841", 'A = "gone.mat" #', "gone.mat: cannot be read"),
    ],
)
def test_bad_input_gets_one_message_with_the_file_the_key_and_the_mend(old, new, words, capsys):
    assert old in FOUR_TANK
    Path("mine.toml").write_text(FOUR_TANK.replace(old, new))
    code, out, error = command(capsys, "run", "mine.toml")
    assert (code, out, error.count("\n"), error.count("mine.toml")) == (2, "", 1, 1), error
    assert words in error
    assert not Path("results").exists()


def test_the_limit_is_on_all_trials_together():
    with pytest.raises(zj.InputError, match="too many trials: 6,075,000,000"):
        zj.load_study("four-tank").replace(trials=12_500_000)


def test_a_grid_over_the_faults_of_a_continuous_plant_may_include_no_fault():
    text = (
        (BUNDLED / "motor.toml")
        .read_text("utf-8")
        .replace("lower = [-40], upper = [-15]", 'center = ["f"]')
    )
    Path("grid.toml").write_text(f"{text}\n[grid]\nf = [0, -20]\n", "utf-8")
    with pytest.warns(UserWarning, match="are the same"):
        assert study_and_batches("grid.toml", {})[1]["aafd"].at(0).injections == 3


LAG = """
steps = 10
[plant]
A = 0.8
B = 0.2
C = 1
disturbance = { radius = 0.005 }
noise = { radius = 0.01 }
initial_set = { radius = 0.02 }
"""


def loaded(text):
    Path("study.toml").write_text(text)
    return zj.load_study("study.toml")


def test_a_sine_goes_on_for_as_many_steps_as_are_run():
    sine = "sine = { amplitude = 1, period = 8 }"
    expected = np.sin(2 * np.pi * np.arange(41) / 8)
    study = loaded(f"{LAG}[inputs]\n{sine}").replace(steps=40)
    assert study.scenarios[0].problem.given_inputs[:, 0] == pytest.approx(expected)
    study = loaded(f"{LAG}[controller]\nkp = 1\nreference = {{ {sine} }}").replace(steps=40)
    assert study.loop_at(0)["controller"].reference[:, 0] == pytest.approx(expected)


def test_more_steps_use_a_file_s_further_rows_and_then_warn():
    study = loaded(f"{LAG}[inputs]\nvalues = {list(range(20))}")
    assert study.replace(steps=15).scenarios[0].problem.given_inputs[14, 0] == 14
    with pytest.warns(UserWarning, match="20 rows for 30 steps, so its last row is held"):
        assert study.replace(steps=30).scenarios[0].problem.given_inputs[-1, 0] == 19


def test_a_file_says_how_long_before_its_step_a_fault_begins():
    flowing = LAG.replace("A = 0.8", "A = -1\ncontinuous = true\nsample_time = 0.1")
    study = loaded(f"onset = 3\n{flowing}[simulation]\nonset_lead = [0, 0.5]")
    assert study.scenarios[0].truth.course.leads.tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [("inputs = { lower = 0, upper = 4 }", 0), ("operating_input = 1.5", 1.5), ("", 0)],
)
def test_equations_rest_at_the_operating_input_that_is_written(keys, expected):
    equations = """
    [plant.equations]
    states = ["x"]
    inputs = ["u"]
    next = ["0.5 * x + u"]
    outputs = ["x"]
    """
    plant = loaded(LAG.replace("A = 0.8\nB = 0.2\nC = 1", keys) + equations).plant_at(0)
    assert plant.sizes == (1, 1, 1) and plant.operating_input == [expected]
