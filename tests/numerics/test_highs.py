"""A breakdown of the linear solver is never taken for an answer."""

import numpy as np
import pytest

from zonojax.errors import RunError
from zonojax.maths.numerics.highs import solve_linear


def test_a_programme_that_highs_cannot_read_is_not_called_infeasible():
    with pytest.raises(RunError, match="broke down.*says nothing about the problem"):
        solve_linear(np.ones(1), A_eq=[[1e16]], b_eq=[1.0], bounds=(0, 1))  # x = 1e-16 fits.


def test_a_programme_gives_its_minimiser_or_none():
    assert solve_linear(np.ones(1), A_eq=[[2.0]], b_eq=[1.0], bounds=(0, 1)) == pytest.approx([0.5])
    assert solve_linear(np.ones(1), A_eq=[[2.0]], b_eq=[3.0], bounds=(0, 1)) is None
    assert solve_linear(np.ones(1), bounds=(None, 1)) is None
