"""The test that goes with the observer on ellipsoids."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from zonojax.core.diagnosis.inputs import AbstractInputRule
from zonojax.core.diagnosis.residual_tests import AbstractTest, Evidence
from zonojax.core.observers.ellipsoid import EllipsoidObserver
from zonojax.core.observers.interface import AbstractObserver
from zonojax.errors import InputError
from zonojax.maths.numerics.linear_algebra import gram_inverse
from zonojax.maths.numerics.pytrees import acting_class, all_finite
from zonojax.maths.numerics.rounding import epsilon, settled, smallest
from zonojax.maths.numerics.safe_gradients import absolute, divide, norm
from zonojax.maths.sets.gauge import quotient

_ROUNDS = 4


class EllipsoidTest(AbstractTest):
    """Tests the output against the image of the ellipsoid, plus the noise's own zonotope.

    It is sound only after an `EllipsoidObserver`, whose residual starts with that image.

    Examples:
        >>> method = zj.Method(zj.EllipsoidObserver(), test=zj.EllipsoidTest())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    def check_premises(self, observer: AbstractObserver, input_rule: AbstractInputRule) -> None:
        if acting_class(observer) is not EllipsoidObserver:
            raise InputError("the ellipsoid's test is sound only with the ellipsoid's observer.")

    def __call__(
        self, evidence: Evidence, memory: PyTree, precise: bool
    ) -> tuple[Float[Array, ""], None]:
        (r, G), n = (
            (evidence.residual.center, evidence.residual.generators),
            len(evidence.estimate.center),
        )
        eps, widths, weights = epsilon(r), absolute(G).sum(axis=1), jnp.ones(G.shape[1], r.dtype)
        # Reweighted least squares approaches the direction that proves most.
        for _ in range(_ROUNDS):
            direction = gram_inverse((G * weights) @ G.T + jnp.diag(64 * eps * widths**2)) @ r
            direction = settled(divide(direction, absolute(direction) @ widths))
            loads = direction @ G
            sizes = jnp.concatenate([jnp.full(n, norm(loads[:n])), absolute(loads[n:])])
            weights = 1 / (sizes + 1e-3)
        terms = len(r) + G.shape[1] + 4
        support = (
            norm(loads[:n]) + absolute(loads[n:]).sum() + terms * eps * absolute(direction) @ widths
        )
        reach = absolute(direction @ r) - terms * (
            eps * absolute(direction) @ absolute(r) + smallest(r)
        )
        return jnp.where(
            all_finite((r, G)), quotient(reach, support * (1 + terms * eps)), jnp.nan
        ), None
