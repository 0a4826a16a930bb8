"""What `--help` says of each command. The tests run the examples."""

from typing import NamedTuple


class Description(NamedTuple):
    """A command's line in the list of commands, its own paragraph, and a use of it."""

    summary: str
    details: str
    example: str


OVERVIEW = """\
Set-based fault diagnosis. A mode is one way in which a plant may run: healthy,
or with one fault. zonojax rules a mode out when no noise within your bounds
can explain the measurements. A study is a TOML file with a plant and its modes."""

FIRST_STEPS = """\
where to start:
  zonojax run four-tank     compare three methods on a bundled plant
  zonojax init              write a study to adapt to your own plant
  zonojax fit --help        start from logs, with no model"""

DESCRIPTIONS = {
    "run": Description(
        "compare methods on many simulated trials",
        "Simulate each fault many times, and print how often and how soon each method names it. "
        "Tables and figures go to a results folder. If the run is cut short, the same command "
        "resumes it.",
        "run four-tank --methods aafd --trials 10 --out first",
    ),
    "verify": Description(
        "check a study's results against exact solvers",
        "Redo a sample of the study's trials with plain NumPy and exact solvers, and compare the "
        "sets, gains and verdicts. The exit code is 1 if they differ.",
        "verify four-tank --methods aafd --trials 1",
    ),
    "benchmark": Description(
        "check this CPU or GPU, and time it",
        "Run the four-tank study in both precisions, on the native kernels and on their twins. "
        "Print the trials a second, and check the verdicts against a separate run on the CPU. "
        "The exit code is 1 if they differ. On a GPU, repeat the kernels' self-check too.",
        "benchmark --trials 2",
    ),
    "replay": Description(
        "run one trial again, and show how it went",
        "Repeat one trial of a study with the same noise. Print the step at which each mode was "
        "ruled out, and draw the trial if --figure is given.",
        "replay four-tank --injected pump-2 --cell f1=0.5,f2=0.3 --figure trial.png",
    ),
    "tune": Description(
        "optimise a method's inputs, gains and test for a study",
        "Improve a method by gradient descent on simulated trials, and save it as a design file. "
        "A design needs no solver when it runs, and it never rules out the true mode while the "
        "model and its bounds hold. Use it with --methods tuned:FILE.",
        "tune motor --aim detection --parts gain --iterations 20 --out design.json",
    ),
    "analyze": Description(
        "print the smallest faults that are sure to be found",
        "For an observer with a constant gain, work out the smallest constant fault of each "
        "actuator and sensor that must raise an alarm, and the smallest that cannot be taken for "
        "another. Nothing is simulated.",
        "analyze two-tank",
    ),
    "diagnose": Description(
        "say from a log whether something broke, when, and what",
        "Check a log against a study. Print the first row that the healthy plant cannot explain, "
        "the faults that can explain it, and their sizes. The exit code is 0 with or without a "
        "fault. `zonojax init` writes the two files of the example.",
        "diagnose study.toml study-log.csv",
    ),
    "calibrate": Description(
        "estimate a model's noise bounds from healthy logs",
        "Find the smallest bounds on the disturbance and the noise with which your model explains "
        "the logs, and widen them by a margin. Paste the printed lines into the study's [plant] "
        "table, in place of the old ones. The bounds are estimates.",
        "calibrate study.toml healthy.csv",
    ),
    "fit": Description(
        "make a study from healthy logs, with no model needed",
        "Learn from healthy logs how the signals behave, and write a study for `zonojax diagnose`. "
        "A small plant also gets a linear model, and a fault mode for each actuator and sensor. "
        "The bounds are estimates, so try the study on another healthy log.",
        "fit healthy.csv --inputs voltage --time time --out fitted.toml",
    ),
    "init": Description(
        "write a commented study to start from",
        "Copy a bundled study to a new file, which you then edit for your own plant.",
        "init tanks.toml --example tanks-under-pi",
    ),
    "plot": Description(
        "redraw stored results for a paper",
        "Draw the figures of a results folder again, in the format that you choose. Write its "
        "table there too, as table.md and table.tex.",
        "plot first --format pdf",
    ),
    "list": Description(
        "list the bundled studies and the methods",
        "Print the names that STUDY and --methods accept, each with one line about it.",
        "list",
    ),
}
