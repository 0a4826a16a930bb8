"""Files that released versions wrote must keep opening. Never regenerate these samples."""

import json
import shutil

import pandas
import pytest
from helpers import SAMPLES, assert_sound

import zonojax as zj
from zonojax.files.bundled import BUNDLED


def test_results_of_format_1():
    folder = shutil.copytree(SAMPLES / "results-format-1", "results")
    results = zj.load_results(folder)
    for table, name in (results.summary(), "summary"), (results.trials(), "trials"):
        stored = pandas.read_csv(f"results/{name}.csv")
        # Later columns come after the stored ones.
        pandas.testing.assert_frame_equal(
            table.iloc[:, : stored.shape[1]], stored, check_dtype=False
        )
    assert results.summary().mean_energy.isna().all()
    assert [path.name for path in zj.redraw(folder, "svg")] == [
        "success-maps.svg",
        "steps.svg",
        "replay.svg",
    ]


def test_a_study_and_a_design_of_format_1():
    method = f"tuned:{SAMPLES / 'design-format-1.json'}"
    results = zj.run(SAMPLES / "three-pumps.toml", methods=[method])
    assert_sound(results)
    assert results.rate(method) == pytest.approx(0.8342, abs=0.005)


SECOND = SAMPLES / "08e3943"


def test_a_fitted_study_of_08e3943_gives_its_verdict():
    stored = json.loads((SECOND / "fitted-verdict.json").read_text("utf-8"))
    found = zj.diagnose(SECOND / "fitted.toml", BUNDLED / "motor.csv").to_dict()
    assert found["margin"] == pytest.approx(stored.pop("margin"))
    assert stored.pop("events")[0].items() <= found["events"][0].items()
    assert stored.items() <= found.items()


@pytest.mark.slow
def test_a_nonlinear_study_of_08e3943_and_its_results():
    folder = shutil.copytree(SECOND / "results", "results")
    stored, summary = zj.load_results(folder), pandas.read_csv("results/summary.csv")
    pandas.testing.assert_frame_equal(stored.summary()[summary.columns], summary, check_dtype=False)
    assert "delays.png" in [path.name for path in zj.redraw(folder)]
    again = zj.run(SECOND / "nonlinear.toml")
    assert_sound(again)
    assert again.rate("kalman") == stored.rate("kalman")


def test_a_design_of_08e3943():
    method = f"tuned:{SECOND / 'design.json'}"
    results = zj.run(SAMPLES / "three-pumps.toml", methods=[method])
    assert results.summary().isolated.tolist() == [147, 2, 150, 149, 150, 46, 150, 125]
