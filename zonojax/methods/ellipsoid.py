"""The guaranteed observer on ellipsoids, which papers compare zonotopes with."""

from zonojax.diagnosis.ellipsoid_test import EllipsoidTest
from zonojax.methods.builder import Source
from zonojax.observers.ellipsoid import EllipsoidObserver

SOURCE = Source(
    methods={"ellipsoid": {"observer": "ellipsoid", "test": "ellipsoid"}},
    observers={"ellipsoid": lambda _: EllipsoidObserver()},
    tests={"ellipsoid": lambda _: EllipsoidTest()},
)
