"""Breaks the lines on which a guarantee rests, one at a time, and sees a quick test fail for each.

    python tests/breaks.py [WORD...]    # Only the breaks whose name has one of the words.

It works on a copy of the sources, and exits with 1 if a break goes unnoticed.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
TESTS_FAILED = 1


class Break(NamedTuple):
    name: str
    source: str
    right: str
    wrong: str
    tests: str


RELATIONS = "systems/test_instant.py"
COVERS = "systems/test_covers.py"
OWN_TERMS = "systems/test_own_terms.py -k cover"
LIMITS = "control/test_bounds_attained.py"
LIFTING = "systems/test_lifting.py"
EXPANSION = "systems/test_expansion.py"
RISK = "statistical/test_bounded_risk.py"
FACES = "systems/test_faces.py"
PIECES = "diagnosis/test_pieces.py"
SIGNALS = "systems/test_signals.py -k"
# fmt: off
BREAKS = [
    Break("the gauge ignores its rounding", "maths/sets/gauge.py",
          "support * (1 + (columns + 4) * eps) + (terms + 1) * eps * (sizes @ widths)", "support",
          "sets/test_gauge.py"),
    Break("the gauge ignores its slack", "maths/sets/gauge.py",
          "allowance += sizes @ slack * (1 + (terms + 2) * eps)", "pass", "sets/test_gauge.py"),
    Break("the window has no allowance", "core/diagnosis/window_margins.py",
          "jnp.abs(reach) - allowance", "jnp.abs(reach)", "kernels/test_windows.py"),
    Break("a window's direction has no allowance", "core/diagnosis/window_margins.py",
          "absolute(directions @ point) - allowance", "absolute(directions @ point)",
          "kernels/test_windows.py"),
    Break("the window takes every fault as steady", "core/diagnosis/stacking.py",
          "(model.steady if at.doubt is None else 0)", "(at.doubt is None)",
          "truth/test_truth.py -k steady"),
    Break("a tolerance times the state's error is ignored", "core/systems/lifting.py",
          "(absolute(terms) * operand.spread)", "(0 * absolute(terms))", LIFTING),
    Break("a sampled tolerance is taken as linear", "core/systems/lifting.py",
          " + tolerances.bend(name, radius)", "", LIFTING),
    Break("what tolerances leave of an interval is ignored", "core/systems/lifting.py",
          "matvec(self._rest(name) +", "matvec(0 * self._rest(name) +", LIFTING),
    Break("a sensor's gain does not scale a tolerance", "core/systems/lifting.py",
          " + gain.spread * matvec(absolute(slopes), self.theta.spread)", "", LIFTING),
    Break("an expansion has no third order", "core/systems/expansion.py",
          "rest += first @ other_second + second @ (other_first + other_second)", "pass",
          EXPANSION),
    Break("an uncertain A does not alter the disturbance", "core/systems/dynamics.py",
          "absolute(self.drive.center) + self.drive.radius", "0 * self.drive.radius", EXPANSION),
    Break("a gain that starts late does not stray", "core/systems/covers.py",
          "input_spread=lag * gain.radius", "input_spread=0 * lag", EXPANSION),
    Break("a replaced tolerance stays in the cover", "core/systems/parameters.py",
          "[mode, in_continuous_time(plant, then) or then]", "[mode]", LIFTING),
    Break("a tight box is not moved", "core/observers/interval_observer.py",
          "+ rounding, shift)", "+ rounding, 0 * shift)", "observers/test_tight_box.py"),
    Break("a tolerance's effect on a fault counts as noise", "core/diagnosis/problem.py",
          "if differs or may", "if differs and may", "statistical/test_tolerated.py -k no_noise"),
    Break("a stand-in's generators may cancel", "core/statistical/noise_terms.py",
          "np.maximum(sums[..., -1:], whole)", "sums[..., -1:]",
          "statistical/test_tolerated.py -k no_noise"),
    Break("ranges take a fault as there from the start", "core/diagnosis/narrowing.py",
          "has_begun = state.step >= alarm", "has_begun = state.step >= 0",
          "monitoring/test_ranges.py -k own_unknown"),
    Break("ranges count the outliers", "logs/monitoring/parameter_ranges.py",
          ".without(row - first for row in outliers)", "", "monitoring/test_ranges.py -k outlier"),
    Break("calibration lets tolerances vary", "logs/fitting/calibrate.py",
          "model = _at_best_fit(nominal, model, initial, logs)", "pass",
          "monitoring/test_ranges.py -k calibration"),
    Break("a NaN excludes its mode", "core/diagnosis/bank.py",
          "(margins > 1))", "~(margins <= 1))", "diagnosis/test_soundness.py -k breakdown"),
    Break("no cover holds before the alarm", "core/diagnosis/bank.py",
          "== NO_ALARM, self.problem.covers", "< NO_ALARM, self.problem.covers",
          "systems/test_sampling.py -k within_a_sample"),
    Break("the gain does not magnify rounding", "core/gains/forecast.py",
          "rounding += jnp.abs(gain) @", "rounding += 0 * gain @", RELATIONS),
    Break("an interval on A misses the set", "core/systems/instant.py",
          "model.state_box(outer_radius(states))", "0 * A.radius[0]", RELATIONS),
    Break("an interval on B misses the leeway", "core/systems/instant.py",
          "absolute(drive) + leeway", "absolute(drive)", RELATIONS),
    Break("an interval on C misses the centre", "core/systems/instant.py",
          "absolute(states.center), absolute(u - ", "None, absolute(u - ", RELATIONS),
    Break("an interval on D is ignored", "core/systems/model.py",
          "None), deviation)", "None), None)", RELATIONS),
    Break("a sensor's gain misses the set", "core/systems/instant.py",
          " + outer_radius(image)", "", RELATIONS),
    Break("an unseen input is taken as known", "core/systems/model.py",
          " + gain.magnitude * input_radius", "", RELATIONS),
    Break("a fault's lag misses an unseen input", "core/systems/instant.py",
          "leeway, largest)", "leeway, absolute(u))", RELATIONS),
    Break("a longer step has no curvature", "core/systems/instant.py",
          " + model.slope.spread @ absolute(point)", "", RELATIONS),
    Break("scheduling has no error", "core/systems/model.py",
          "error = scheduling.error + unread", "error = unread", RELATIONS),
    Break("a profile changes only once in a sample", "core/systems/covers.py",
          "if second.profile:", "if False:", COVERS),
    Break("a mode's own B has one reading", "core/systems/dynamics.py",
          "is_open = mode.B is not None and", "is_open = False and", COVERS),
    Break("a cover has the first mode's disturbance", "core/systems/covers.py",
          "disturbs = first is not second and", "disturbs = False and", OWN_TERMS),
    Break("an absolute range adds no box", "core/systems/operating_point.py",
          "has_range = change.radius is not None and", "has_range = False and", OWN_TERMS),
    Break("an absolute C's range misses the sensor's gain", "core/systems/model.py",
          'own["sensor_gain"].magnitude * shift.radius', "shift.radius", OWN_TERMS),
    Break("a profile's drift has no first order", "core/systems/drift.py",
          "first = drift.first_order()", "first = 0 * drift.first_order()", COVERS),
    Break("a profile's drift has no remainder", "core/systems/drift.py",
          "bound = drift.by_norms(", "bound = 0 * drift.by_norms(", COVERS),
    Break("a profile's gain is held in a sample", "core/systems/drift.py",
          " + flow.beyond_a_constant(middle.B)", "", COVERS),
    Break("sampling in float32 is taken as exact", "core/systems/sampling.py",
          "sampled.spread + error", "sampled.spread + 0 * error",
          "systems/test_traced_sampling.py -k float32"),
    Break("a late gain has no lag", "core/systems/onset.py",
          "lag = greatest(", "lag = 0 * greatest(", COVERS),
    Break("a late fault forgets the earlier drive", "core/systems/onset.py",
          " + _stray_drive(before, after, drive, span)", "", COVERS),
    Break("a TPU's curves are taken as exact", "maths/affine/forms.py",
          "16_384", "16", "affine/test_enclose.py -k tpu"),
    Break("the risk is not shared", "core/statistical/bounded_risk.py",
          "checked_risk(risk) / (steps * count)", "checked_risk(risk)", RISK),
    Break("the risk misses a noise's bias", "core/statistical/bounded_risk.py",
          ", law, biases)", ", law)", RISK),
    Break("the risk misses what sampling adds", "core/statistical/noise_terms.py",
          "sizes + is_largest * added", "sizes", RISK),
    Break("the risk takes a cover's disturbance as noise", "core/diagnosis/problem.py",
          "own.disturbance is not None or (has_covers", "(has_covers",
          "systems/test_own_terms.py -k bounded_risk"),
    Break("the risk holds for generators alone", "core/statistical/noise_terms.py",
          "np.maximum(by_entry, ", "np.maximum(0, ", RISK),
    Break("the filter ignores an uncertain actuator", "core/control/loop.py",
          "jnp.abs(model.B.center) * gain.spread + ", "", LIMITS),
    Break("the filter ignores a fault's lag", "core/control/loop.py",
          "gain.magnitude, units)", "gain.magnitude)", LIMITS),
    Break("the filter ignores the set's radius", "core/control/safety_filter.py",
          "(radii[n:] + rounding)", "rounding", LIMITS),
    Break("the tubes ignore the feedforward", "core/control/closed_loop.py",
          "asked + np.asarray(law.feedforward)", "asked", "control/test_feedforward.py -k proof"),
    Break("the tubes ignore the intervals", "core/control/tubes.py",
          "responses.noise + added[..., 0]", "responses.noise", LIMITS),
    Break("the tubes' intervals miss the state", "core/control/tubes.py",
          "(high - low) / 2 + slopes + _OWN", "(high - low) / 2 + _OWN", LIMITS),
    Break("the tubes' intervals do not magnify rounding", "core/control/tubes.py",
          "responses.boxes.sum(axis=0) @ closing @ rounding", "0", LIMITS),
    Break("the tubes end at the horizon", "core/control/intervals.py",
          "np.minimum(from_early + from_late + from_later, gains @ peak)", "0", LIMITS),
    Break("signals: rounding is less than half a step", "core/systems/delays.py",
          "plant.resolution / 2", "plant.resolution / 2.1", f"{SIGNALS} rounding_alone"),
    Break("signals: a gain changes only at a sample", "core/systems/delays.py",
          "+ spread @ lines.sizes.end", "+ 0 * spread @ lines.sizes.end", f"{SIGNALS} a_cover"),
    Break("signals: an uneven step's line keeps the old gain", "core/systems/delays.py",
          "if entering is not None and", "if False and", f"{SIGNALS} a_cover"),
    Break("signals: a mode's shift of the outputs is not delayed", "core/systems/delays.py",
          " + line.head @ shift.center", "", f"{SIGNALS} shifted"),
    Break("signals: earlier inputs are exact", "core/systems/delayed_start.py",
          "model.leeway(abs(earlier.center), earlier.radius)", "model.leeway(abs(earlier.center))",
          f"{SIGNALS} lines_start"),
    Break("signals: equations take a delayed input as exact", "core/systems/delayed_equations.py",
          " + end @ states.spread", "", f"{SIGNALS} equations_get"),
    Break("boxes: a guess needs no proof", "core/systems/faces.py",
          "& (found.rates <= now.rates + now.doubt).all()", "", FACES),
    Break("boxes: a slab has no depth", "core/systems/faces.py",
          "generators = jnp.dstack([jax.vmap(jnp.diag)(radii), shifts / 2])",
          "generators = jnp.dstack([jax.vmap(jnp.diag)(radii), 0 * shifts])", FACES),
    Break("boxes: no signal moves a face", "core/systems/faces.py",
          "_SIDES * drive.center + drive.radius", "_SIDES * drive.center", FACES),
    Break("boxes: a step's length is exact", "core/systems/faces.py",
          "rates += self.pace_radius * jnp.abs(rates)", "pass", FACES),
    Break("boxes: the tube is the first box", "core/systems/faces.py",
          "tube=larger(now.tube, ends)", "tube=now.tube", FACES),
    Break("boxes: a sample that is not proved has an end", "core/systems/faces.py",
          "last.ends + room, jnp.nan)", "last.ends + room, last.ends)", FACES),
    Break("boxes: a reading cuts too much", "core/diagnosis/boxes.py",
          "others = whole[:, None] -", "others = 0.99 * whole[:, None] -", PIECES),
    Break("boxes: a piece's tolerances are its centre", "core/diagnosis/boxes.py",
          "tolerances.spread + 8 * epsilon", "0 * tolerances.spread + 8 * epsilon", PIECES),
    Break("boxes: halves leave a gap", "core/diagnosis/pieces.py",
          "sides[:, None] * radius, 0)", "sides[:, None] * radius / 2, 0)", PIECES),
    Break("containment ignores its errors", "maths/sets/containment.py",
          "sums * (found.scale + inner_error / radius) / (1 - outer_error / radius)", "found.scale",
          "sets/test_containment.py -k last_bit"),
    Break("containment ignores a narrower type", "maths/sets/common_type.py",
          "1.01 * moved", "0 * moved", "sets/test_containment.py -k host_data"),
    Break("containment uses a generator twice", "maths/sets/containment.py",
          "copies(outer) >= copies(inner)", "copies(outer) >= 1",
          "sets/test_containment.py -k only_once"),
    Break("strips ignore their rounding", "maths/sets/enclosures.py",
          "(n + p + 4) * epsilon(reach) * terms", "0 * terms",
          "sets/test_operations.py -k strips_keep"),
    Break("an interval image ignores its rounding", "maths/sets/enclosures.py",
          "uncertain + rounding +", "uncertain +", "sets/test_operations.py -k allows_for"),
    Break("a difference ignores its errors", "maths/sets/difference.py",
          "(1 - divide(error, radius))", "1", "sets/test_operations.py -k fit_in"),
]
# fmt: on


def exit_code(copy, tests):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-xq",
        "-p",
        "no:randomly",
        *f"tests/{tests}".split(),
    ]
    environment = os.environ | {"PYTHONPATH": str(copy)}
    return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode


def is_noticed(copy, one):
    path = copy / "zonojax" / one.source
    source = path.read_text("utf-8")
    path.write_text(source.replace(one.right, one.wrong), "utf-8")
    code = exit_code(copy, one.tests)
    path.write_text(source, "utf-8")
    return code == TESTS_FAILED


def main(words):
    chosen = [one for one in BREAKS if not words or any(word in one.name for word in words)]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("zonojax", "tests"):
            shutil.copytree(ROOT / name, copy / name)
        shutil.copy(ROOT / "pyproject.toml", copy)
        for tests in sorted({one.tests for one in chosen}):
            if exit_code(copy, tests):
                sys.exit(f"tests/{tests} does not pass before anything is broken.")
        missed = 0
        for one in chosen:
            noticed = is_noticed(copy, one)
            missed += not noticed
            print("noticed" if noticed else "MISSED ", one.name, flush=True)
    sys.exit(int(missed > 0))


if __name__ == "__main__":
    main(sys.argv[1:])
