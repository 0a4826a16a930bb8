"""Matrices in files of their own."""

import io
import itertools
import re
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse
from helpers import SAMPLES
from scipy.io.matlab._mio5 import varmats_from_mat

import zonojax as zj
from zonojax.command.files.study_file import study_from_tables
from zonojax.studies.parsing.matrices import find_matrix

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read_matrix(reference, folder, key):
    return find_matrix(reference, folder, key, lambda *_: True).array.tolist()


@pytest.mark.parametrize("cell", ["NaN", "#REF!", "about 1"])
def test_a_bad_first_cell_of_a_matrix_is_not_taken_for_a_title(cell):
    Path("a.csv").write_text(f"Matrix 1\n{cell},0\n0,1\n")
    with pytest.raises(zj.InputError, match="line 2, column 1"):
        read_matrix("a.csv", Path(), "A")


def test_matrices_are_read_beside_a_matlab_object():
    assert [read_matrix("with-an-object.mat", SAMPLES, name) for name in "ABC"] == [
        [[0.1]],
        [[1]],
        [[1]],
    ]


A = [[0.0, 1.0], [-0.25, 0.5]]
MODEL = {"A": A, "B": [[0.0], [1.0]], "C": [[2.5, 0.0]]}
BOUNDS = dict.fromkeys(("disturbance", "noise", "initial_set"), {"radius": 0.01})


def study(plant, **tables):
    return study_from_tables({"plant": MODEL | BOUNDS | plant, **tables}, "study", Path())


def matrices(**plant):
    found = study(plant).plant_at(0)
    return {key: getattr(found, key).center.tolist() for key in "ABC"}


def named(frame):
    return frame.add_prefix("x").rename(index="state {}".format)


LABELLED = {
    "default": lambda frame: frame.to_csv(),
    "tabs": lambda frame: frame.to_csv(sep="\t"),
    "european": lambda frame: frame.to_csv(sep=";", decimal=","),
    "printed": lambda frame: frame.to_string(),
    "named columns": lambda frame: frame.add_prefix("x").to_csv(),
    "named columns and tabs": lambda frame: frame.add_prefix("x").to_csv(sep="\t"),
    "named rows": lambda frame: frame.rename(index="x{}".format).to_csv(),
    "a named index": lambda frame: named(frame).to_csv(index_label="state"),
    "from 1, quoted": lambda frame: frame.add_prefix("V").rename(lambda k: k + 1).to_csv(quoting=1),
    "saved twice": lambda frame: pandas.read_csv(io.StringIO(frame.to_csv())).to_csv(),
}


@pytest.mark.parametrize("form", LABELLED)
def test_labels_of_rows_and_columns_are_passed_over(form):
    for key, matrix in MODEL.items():
        Path(f"{key}.csv").write_text(LABELLED[form](pandas.DataFrame(matrix)))
    assert matrices(A="A.csv", B="B.csv", C="C.csv") == MODEL


@pytest.mark.parametrize("key", MODEL)
@pytest.mark.parametrize(("left_out", "kept"), [("index", "header"), ("header", "index")])
def test_labels_that_look_like_numbers_are_warned_of(key, left_out, kept):
    pandas.DataFrame(MODEL[key]).to_csv("m.csv", **{left_out: False})
    if (key, kept) == ("B", "index"):
        with pytest.warns(UserWarning, match="part of the matrix, but may be an index"):
            assert matrices(B="m.csv")["B"] == [[0, 0], [1, 1]]
    else:
        with pytest.warns(UserWarning, match=f"taken as an? {kept}"):
            assert matrices(**{key: "m.csv"}) == MODEL


def test_a_true_row_of_0_and_1_stays():
    Path("A.csv").write_text("0,1\n-0.25,0.5\n")
    Path("B.csv").write_text("0\n1\n")
    assert matrices(A="A.csv", B="B.csv") == MODEL
    with pytest.warns(UserWarning, match="taken as a row, but may be a header"):
        assert matrices(C="A.csv")["C"] == A


def test_a_missing_first_entry_is_no_label():
    Path("A.csv").write_text(",1\n2,3\n")
    with pytest.raises(zj.InputError, match="line 1, column 1"):
        matrices(A="A.csv")


@pytest.mark.parametrize(
    ("content", "reference"),
    [
        ({"model": MODEL}, "m.mat"),
        ({"model": MODEL, "Ts": 1}, "m.mat:model.{}"),
        ({"rig": {"note": "x", "linear": MODEL}}, "m.mat"),
        ({"rig": {"old": dict.fromkeys("ABC", 1), "new": MODEL}}, "m.mat:rig.new"),
        ({"rig": {"old": dict.fromkeys("ABC", 1), "new": MODEL}}, "m.mat:new.{}"),
        ({"model": {k.lower(): scipy.sparse.csc_matrix(v) for k, v in MODEL.items()}}, "m.mat"),
        ({"models": np.array([dict.fromkeys("ABC", 1), MODEL])}, "m.mat:models{{2}}.{}"),
        (MODEL | {"old": dict.fromkeys("ABC", 1)}, "m.mat"),
    ],
)
def test_matrices_in_structures(content, reference):
    scipy.io.savemat("m.mat", content)
    assert matrices(**{key: reference.format(key) for key in "ABC"}) == MODEL


def test_a_field_of_two_structures_must_be_named():
    scipy.io.savemat("m.mat", {"full": MODEL, "small": MODEL})
    with pytest.raises(zj.InputError, match="full.A, small.A. Name one as in m.mat:full.A"):
        matrices(A="m.mat")


def save_beside_an_object(content):
    variables = varmats_from_mat(io.BytesIO((SAMPLES / "with-an-object.mat").read_bytes()))
    scipy.io.savemat("m.mat", content)
    with Path("m.mat").open("ab") as file:
        file.write(variables[-1][1].getvalue()[128:])


@pytest.mark.parametrize("content", [{}, {"Ts": 0.05}, {"K": 2}, {"x0": 1}])
def test_a_lone_variable_beside_an_object_is_not_its_matrix(content):
    save_beside_an_object(content)
    with pytest.raises(zj.InputError, match="the object sys cannot be read.*ssdata"):
        matrices(A="m.mat")


def test_a_lone_variable_serves_one_matrix():
    for save, file in (scipy.io.savemat, "m.mat"), (lambda f, c: np.savez(f, **c), "m.npz"):
        save(file, {"data": A})
        assert matrices(A=file) == MODEL
        assert matrices(A=file, C=f"{file}:data")["C"] == A
        with pytest.raises(zj.InputError, match="only data, which is read as A and as C"):
            matrices(A=file, C=file)
        save(file, {"Ts": 0.05})
        assert study({"sample_time": file}).plant_at(0).sample_time == 0.05
        with pytest.raises(zj.InputError, match="unknown variable 'D'"):
            matrices(D=file)


M = np.array([[120.0, 3], [0, 0.04]])


@pytest.mark.parametrize(
    ("content", "variable"),
    [
        ({"A": A, "E": M}, "A"),
        ({"A": A, "M": scipy.sparse.csc_matrix(M)}, "A"),
        ({"Ar": A, "Er": M}, "Ar"),
        ({"rom": {"A": A, "E": M}}, "rom.A"),
    ],
)
def test_a_descriptor_matrix_that_is_not_applied_is_warned_of(content, variable):
    scipy.io.savemat("m.mat", content)
    with pytest.warns(UserWarning, match="not applied") as caught:
        assert matrices(A=f"m.mat:{variable}") == MODEL
    advised = re.search('descriptor = "(.*?)"', str(caught[0].message))[1]
    solved = matrices(A=f"m.mat:{variable}", descriptor=advised)
    np.testing.assert_allclose(M @ solved["A"], A, atol=1e-12)


@pytest.mark.parametrize(
    ("E", "plant"),
    [(M, {"E": "m.mat"}), (M, {"descriptor": 1}), (np.eye(2), {}), ([[1], [2]], {}), ([], {})],
)
def test_an_e_that_is_no_descriptor_needs_no_word(E, plant):
    scipy.io.savemat("m.mat", {"A": A, "E": E})
    assert matrices(A="m.mat", **plant) == MODEL


@pytest.mark.parametrize("timing", [{}, {"continuous": True, "sample_time": 0.1}])
def test_a_descriptor_acts_on_every_term_of_the_state_s_equation(timing):
    def loaded(factor, **plant):
        def term(matrix):
            return (factor @ matrix).tolist()

        own = {"A": term(0.5 * np.array(A)), "B": term([[1], [1]])}
        modes = [
            {"name": "healthy"},
            {"name": "other", **own},
            {"name": "leak", "fault": {"center": 1, "radius": 0.5, "E": term([[1], [2]])}},
        ]
        plant |= {"A": term(A), "B": term(MODEL["B"])} | timing
        found = study(plant, modes=modes, simulation=own)
        plant, modes = found.plant_at(0), found.modes_at(0)
        return [
            *(plant.A.center, plant.B.center, (plant.E @ plant.disturbance).radius),
            *(modes[1].A, modes[1].B, modes[2].fault.effect(2, 1).radius),
            *(found.simulation({}).A, found.simulation({}).B),
        ]

    inverse = np.linalg.inv(M)
    scipy.io.savemat("m.mat", {"E": M, "note": "x"})
    for ours, right in zip(loaded(np.eye(2), descriptor="m.mat"), loaded(inverse, E=inverse)):
        np.testing.assert_allclose(ours, right, rtol=1e-9, atol=1e-12)


def test_a_descriptor_keeps_every_matrix_of_an_interval():
    found = study({"A": {"center": A, "radius": 0.01}, "descriptor": M}).plant_at(0).A
    for signs in itertools.product((-0.01, 0.01), repeat=4):
        corner = np.linalg.solve(M, A + np.reshape(signs, (2, 2)))
        assert (np.abs(corner - found.center) <= found.radius + 1e-12).all()


@pytest.mark.parametrize("singular", [[[1, 0], [0, 0]], [[1, 2], [2, 4]], 0])
def test_algebraic_equations_are_refused(singular):
    with pytest.raises(zj.InputError, match="singular"):
        study({"descriptor": singular})


def test_a_file_s_other_parts_of_the_model_do_not_pass_unseen():
    scipy.io.savemat("model.mat", MODEL | {"D": 0.3, "Ts": 0.1})
    with pytest.warns(UserWarning, match='add D = "model.mat:D"'):
        study({"A": "model.mat"})
    flowing = {"A": "model.mat", "D": "model.mat", "continuous": True}
    with pytest.warns(UserWarning, match="If the model is sampled already"):
        study(flowing | {"sample_time": 0.1})
    assert study(flowing | {"sample_time": "model.mat"}).plant_at(0).sample_time == 0.1


def test_a_descriptor_that_may_be_either_of_two_must_be_named():
    scipy.io.savemat("model.mat", {"E": 2 * np.eye(2), "M": 10 * np.eye(2)})
    with pytest.raises(zj.InputError, match="may be E: E, M"):
        study({"descriptor": "model.mat"})
    assert matrices(descriptor="model.mat:M")["B"] == [[0], [0.1]]
