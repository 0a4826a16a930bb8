"""Every export's docstring has an example, and the examples give what they show."""

import doctest

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zonojax as zj
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.studies.trials.replay import _traces

EXPORTS = {name: getattr(zj, name) for name in zj.__all__ if name not in ("__version__", "plot")}
EXPORTS |= {f"plot.{name}": getattr(zj.plot, name) for name in zj.plot.__all__}


def example_of(name):
    names = {"zj": zj, "np": np, "jax": jax, "jnp": jnp}
    return doctest.DocTestParser().get_doctest(EXPORTS[name].__doc__, names, name, None, 0)


def test_every_export_has_an_example():
    assert [name for name in EXPORTS if not example_of(name).examples] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPORTS)
def test_an_example_gives_what_it_shows(name):
    example, report = example_of(name), []
    outcome = doctest.DocTestRunner(verbose=False).run(
        example, out=report.append, clear_globs=False
    )
    assert outcome.failed == 0, "".join(report)
    if {"method", "study"} <= example.globs.keys():
        # Tracing a trial shows that the method fits the study, without the cost of compiling.
        _, batches = study_and_batches(example.globs["study"], {})
        eqx.filter_eval_shape(_traces, batches["mine"].at(0), *np.zeros((3, 1), np.int32))
