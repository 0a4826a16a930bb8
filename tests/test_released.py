"""What a release has offered stays. Its record in samples/ must never be regenerated."""

import importlib
import json
import sys

import pytest
from helpers import SAMPLES
from interface import interface

from zonojax.studies.methods.catalogue import PRESETS, SETTINGS

RELEASED_METHODS = """aafd exclusion-radius exclusion-norm exclusion-stable degree joint joint-input
    separating window kalman hull detection eigenvector steady h-infinity monotone w-radius
    sensitive two-speed current strips interval trajectory unknown-input passive probing ellipsoid
    bounded-risk bayes cusum chi-square"""
RELEASED_SETTINGS = """base observer gain input test reduction fault_box weight length matrix bound
    stable stability_margin widening sweeps open_loop_set rate state_faults output_faults safeguard
    unknown_inputs H0 M K1 tight horizon order solver margin first_output starts time_limit
    filter lookahead softness risk law variance"""


def takes_every_call(released, present):
    """Each argument is still there, in its place and no more needed, and new ones are optional."""
    before, now = (
        [own.rstrip("=") for own in side if own[0] != "*"] for side in (released, present)
    )
    names = [
        {own.lstrip("*").rstrip("="): own.endswith("=") for own in side}
        for side in (released, present)
    ]
    kept = all(
        name in names[1] and names[1][name] >= optional for name, optional in names[0].items()
    )
    added = [optional for name, optional in names[1].items() if name not in names[0]]
    return now[: len(before)] == before and kept and all(added)


@pytest.mark.parametrize(
    "record", sorted(SAMPLES.glob("interface-*.json")), ids=lambda path: path.stem
)
def test_no_released_name_argument_or_flag_has_gone(record):
    released, present = json.loads(record.read_text("utf-8")), interface()
    assert sorted(released.keys() - present.keys()) == []
    assert [name for name in released if not takes_every_call(released[name], present[name])] == []


@pytest.mark.parametrize(
    "present", [["b=", "a"], ["a"], ["a", "b"], ["a", "b=", "c"], ["a", "*b="]]
)
def test_a_break_would_be_seen(present):
    assert takes_every_call(["a", "b="], ["a=", "b=", "*c="])
    assert not takes_every_call(["a", "b="], present)


def test_no_released_method_or_setting_has_gone():
    assert set(RELEASED_METHODS.split()) <= PRESETS.keys()
    assert set(RELEASED_SETTINGS.split()) <= set(SETTINGS)


@pytest.mark.parametrize(
    "former, name",
    [
        ("gains.base", "AbstractGainRule"),
        ("methods.builder", "Source"),
        ("verification.checks", "Check"),
        ("verification.moments", "gain_rule"),
        ("logs.layout", "LogLayout"),
        ("plot", "diagnosis"),
        ("plot.figures", "panels"),
        ("study.study", "Study"),
        ("cli", "main"),
    ],
)
def test_a_former_import_path_gives_the_very_same_thing(former, name):
    found = getattr(importlib.import_module(f"zonojax.{former}"), name)
    assert found.__module__ != f"zonojax.{former}"
    assert getattr(sys.modules[found.__module__], name) is found


@pytest.mark.parametrize("name", ["gains.nothing", "logs.nothing", "logs.reading.nothing"])
def test_a_path_that_never_was_is_still_missing(name):
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(f"zonojax.{name}")
