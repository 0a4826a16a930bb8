"""The guaranteed observer on ellipsoids, which papers compare zonotopes with."""

from zonojax.core.diagnosis.ellipsoid_test import EllipsoidTest
from zonojax.core.observers.ellipsoid import EllipsoidObserver
from zonojax.studies.methods.builder import Source

SOURCE = Source(
    methods={"ellipsoid": {"observer": "ellipsoid", "test": "ellipsoid"}},
    observers={"ellipsoid": lambda _: EllipsoidObserver()},
    tests={"ellipsoid": lambda _: EllipsoidTest()},
)
