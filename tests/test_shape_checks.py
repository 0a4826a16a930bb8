import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import Array, Float
from shape_checks import ShapeError, checked

from zonojax.maths.sets.generator_factors import plain_radius


@checked
def padded(
    matrix: Float[Array, "n m"], vector: Float[Array, " m"] | None, extra: int = 1
) -> tuple[Float[Array, " n+1"], int]:
    return np.zeros(len(matrix) + extra), extra


@pytest.mark.parametrize("xp", [np, jnp])
def test_ranks_sizes_and_kinds_must_agree_in_arguments_and_results(xp):
    matrix = xp.ones((2, 3))
    padded(matrix, xp.ones(3))
    padded(matrix, None)
    with pytest.raises(ShapeError, match=r'vector is float64 \(2,\), not Float "m"'):
        padded(matrix, vector=xp.ones(2))
    with pytest.raises(ShapeError, match=r"matrix is float64 \(3,\)"):
        padded(matrix[0], None)
    with pytest.raises(ShapeError, match="vector is bool"):
        padded(matrix, xp.ones(3, bool))
    with pytest.raises(ShapeError, match=r"return is float64 \(4,\)"):
        padded(matrix, None, extra=2)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_the_package_is_imported_with_the_checks(transform):
    transform(plain_radius)(np.ones((2, 3)))
    with pytest.raises(ShapeError, match=r"zonojax\.maths\..* is bool \(2, 3\), not Float"):
        transform(plain_radius)(np.ones((2, 3), bool))
