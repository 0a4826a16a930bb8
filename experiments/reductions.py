"""The order reductions compared: for tightness, for cost, and for their effect on detection."""

import jax
import numpy as np
from common import publish
from timing import seconds

import zonojax as zj
from zonojax.studies.methods import kalman
from zonojax.studies.methods.catalogue import named_method

REDUCTIONS = kalman.SOURCE.reductions
SIZE = 20
FAULTS = np.arange(1, 31) / 20


def main() -> None:
    settings = {name: {"reduction": name} for name in REDUCTIONS}
    study = zj.load_study("four-tank-detection").replace(
        settings=settings,
        methods=list(REDUCTIONS),
        max_generators=SIZE,
        inject=["pump-1"],
        grid={"size": FAULTS.tolist()},
        trials=100,
    )
    results, problem = zj.run(study), study.scenarios[0].problem
    random = np.random.default_rng(0)
    sets = random.normal(size=(500, 4, 4)) @ (
        random.normal(size=(500, 4, 60)) * random.exponential(size=(500, 1, 60))
    )
    directions = random.normal(size=(200, 4))
    jax.config.update("jax_enable_x64", True)
    rows, baseline = [], None
    for name, detected in zip(REDUCTIONS, results.successes[:, 0]):
        always = detected == study.trials
        reduction = named_method(name, settings)(problem).observer.reduction
        reduce = jax.jit(
            jax.vmap(lambda generators, reduction=reduction: reduction(generators, SIZE))
        )
        widths = np.abs(directions @ np.asarray(reduce(sets))).sum(axis=-1) / np.abs(
            directions @ sets
        ).sum(axis=-1)
        cost = seconds(lambda reduce=reduce: reduce(sets).block_until_ready(), 10)
        baseline = baseline or cost
        rows.append(
            {
                "Reduction": f"`{name}`",
                "Mean width, with the original as 1": f"{widths.mean():.3f}",
                "Cost, with `combastel` as 1": f"{cost / baseline:.1f}",
                "Least fault detected in every trial": f"{FAULTS[always].min(initial=np.inf):g}",
            }
        )
    publish("reductions", rows)


if __name__ == "__main__":
    main()
