import numpy as np
import pytest
from helpers import box

import zonojax as zj


def test_a_zonotope_is_drawn_through_its_vertices():
    zonotope = box([1, 2], [3, 0]) + zj.Zonotope([0, 0], [[1], [1]])
    (patch,) = zj.plot.zonotope(zonotope).patches
    drawn = np.unique(patch.get_xy(), axis=0)
    assert drawn == pytest.approx(np.unique(zonotope.vertices(), axis=0))
