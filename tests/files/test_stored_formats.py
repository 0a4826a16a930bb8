"""Files that released versions wrote must keep opening. Never regenerate these samples."""

import json
import shutil

import pandas
import pytest
from helpers import SAMPLES, assert_sound

import zonojax as zj
from zonojax.command.files.bundled import BUNDLED
from zonojax.command.files.study_file import study_from_tables
from zonojax.maths.numerics.pytrees import as_bytes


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


THIRD = SAMPLES / "71f5948"


@pytest.mark.parametrize("name", ["loop", "rivals"])
def test_results_and_studies_of_71f5948_open_whole(name):
    results = zj.load_results(THIRD / f"{name}-results")
    for table, stored in (results.summary(), "summary"), (results.trials(), "trials"):
        stored = pandas.read_csv(THIRD / f"{name}-results" / f"{stored}.csv")
        pandas.testing.assert_frame_equal(
            table[stored.columns], stored, check_dtype=False, rtol=1e-5
        )
    assert all(method in str(results) for method in results.outline.methods)
    from_record = study_from_tables(results.info["study"], name, THIRD)
    assert as_bytes(from_record.scenarios) == as_bytes(
        zj.load_study(THIRD / f"{name}.toml").scenarios
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the risk of bayes")
@pytest.mark.parametrize("name", ["loop", "rivals"])
def test_studies_of_71f5948_give_their_trials_again(name):
    stored = pandas.read_csv(THIRD / f"{name}-results" / "trials.csv")
    again = zj.run(THIRD / f"{name}.toml").trials()[stored.columns]
    pandas.testing.assert_frame_equal(again, stored, check_dtype=False, rtol=1e-3)


@pytest.mark.slow
def test_a_closed_loop_s_design_of_71f5948():
    (row,) = (
        zj.run(THIRD / "loop.toml", methods=[f"tuned:{THIRD / 'loop-design.json'}"])
        .summary()
        .itertuples()
    )
    assert (row.isolated, row.violations, row.mean_energy) == (5, 0, pytest.approx(2.175, rel=1e-3))


@pytest.mark.parametrize(
    ("name", "log"), [("relations", THIRD / "relations-log.csv"), ("fitted", BUNDLED / "motor.csv")]
)
def test_fitted_studies_of_71f5948_give_their_verdicts(name, log):
    stored = json.loads((THIRD / f"{name}-verdict.json").read_text("utf-8"))
    found = zj.diagnose(THIRD / f"{name}.toml", log).to_dict()
    assert found["margin"] == pytest.approx(stored.pop("margin"), rel=1e-5)
    assert stored.items() <= found.items()
