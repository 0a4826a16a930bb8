"""Files that released versions wrote must keep opening. Never regenerate these samples."""

import shutil

import pandas
import pytest
from helpers import SAMPLES, assert_sound

import zonojax as zj


def test_results_of_format_1():
    folder = shutil.copytree(SAMPLES / "results-format-1", "results")
    results = zj.load_results(folder)
    pandas.testing.assert_frame_equal(
        results.summary(), pandas.read_csv("results/summary.csv"), check_dtype=False
    )
    pandas.testing.assert_frame_equal(
        results.trials(), pandas.read_csv("results/trials.csv"), check_dtype=False
    )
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
