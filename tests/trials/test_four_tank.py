"""The main study at its full size, against the rates of an independent NumPy and HiGHS loop."""

import pytest
from helpers import assert_sound

import zonojax as zj

RATES = {
    "aafd": (0.755, 0.657),
    "exclusion-radius": (0.799, 0.737),
    "exclusion-norm": (0.820, 0.748),
    "window": (0.909, 0.875),
}
STUDY = zj.load_study("four-tank")
pytestmark = pytest.mark.usefixtures("as_users_compile")


@pytest.mark.parametrize("method", RATES)
def test_the_rates_and_soundness_at_the_vertices(method):
    results = zj.run(STUDY, methods=[method])
    assert [results.rate(method, mode) for mode in ("pump-1", "pump-2")] == pytest.approx(
        RATES[method], abs=0.02
    )
    assert_sound(results)
    assert_sound(zj.run(STUDY, methods=[method], sampling="vertex", trials=15))


@pytest.mark.slow
def test_float32_is_as_sound_and_nearly_as_strong():
    options = {"methods": ["exclusion-radius"], "trials": 30}
    single, double = (
        zj.run(STUDY, precision=precision, **options) for precision in ("float32", "float64")
    )
    assert single.rate("exclusion-radius") == pytest.approx(
        double.rate("exclusion-radius"), abs=0.01
    )
    assert_sound(zj.run(STUDY, precision="float32", sampling="vertex", **options))
