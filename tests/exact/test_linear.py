"""The reference's gauge."""

import numpy as np
import pytest
from helpers import SAMPLES

from zonojax.studies.exact.linear import exact_gauge


def test_the_reference_solves_a_programme_that_stalls_the_dual_simplex_method():
    with np.load(SAMPLES / "stalls-the-dual-simplex.npz") as problem:
        assert exact_gauge(**problem)[0] == pytest.approx(1.3133097, abs=1e-7)
