"""Matrices in files of their own."""

from pathlib import Path

import pytest
from helpers import SAMPLES

import zonojax as zj
from zonojax.parsing.matrices import read_matrix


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
