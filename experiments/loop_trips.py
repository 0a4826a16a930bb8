"""Labels a program's loops and branches, and counts on the CPU how often each is run."""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal


def labelled(program: Any, passes: Counter | None = None) -> Callable:
    """A closed jaxpr as a function in which each loop and branch has a name scope of its own.

    With `passes`, each pass through a body adds 1 there, under the label and the branch's index.
    """

    def run(closed: Any, sites: Any, *arguments: Any) -> list:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ())))
        values |= zip(jaxpr.invars, arguments)

        def read(atoms: list) -> list:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            values |= zip(equation.outvars, apply(equation, sites, read(equation.invars)))
        return read(jaxpr.outvars)

    def apply(equation: Any, sites: Any, operands: list) -> list:
        name, settings = equation.primitive.name, equation.params
        if name not in ("while", "cond", "scan"):
            for key in ("jaxpr", "call_jaxpr", "call"):
                if key in settings:
                    return run(settings[key], sites, *operands)
            found = equation.primitive.bind(*operands, **settings)
            return found if equation.primitive.multiple_results else [found]
        site = f"site{next(sites)}"

        def body(closed: Any, branch: int, *arguments: Any) -> list:
            if passes is not None:
                jax.debug.callback(lambda: passes.update([(site, branch)]))
            return run(closed, sites, *arguments)

        with jax.named_scope(site):
            if name == "cond":
                branches = [
                    lambda *arguments, own=own, index=index: body(own, index, *arguments)
                    for index, own in enumerate(settings["branches"])
                ]
                return lax.switch(operands[0], branches, *operands[1:])
            if name == "while":
                tested, fixed = settings["cond_nconsts"], settings["body_nconsts"]

                # Under `vmap` each member has its own test, and stands still once that fails.
                def going(carry: list) -> Any:
                    return run(settings["cond_jaxpr"], sites, *operands[:tested], *carry)[0]

                def repeat(carry: list) -> list:
                    moved = body(settings["body_jaxpr"], 0, *operands[tested:][:fixed], *carry)
                    if settings["cond_jaxpr"].out_avals[0].ndim == 0:
                        return moved
                    moves = going(carry)
                    return [
                        jnp.where(
                            lax.broadcast_in_dim(moves, new.shape, range(moves.ndim)), new, old
                        )
                        for new, old in zip(moved, carry)
                    ]

                return lax.while_loop(
                    lambda carry: going(carry).any(), repeat, operands[tested + fixed :]
                )
            fixed, carried = settings["num_consts"], settings["num_carry"]

            def step(carry: list, entries: list) -> tuple[list, list]:
                found = body(settings["jaxpr"], 0, *operands[:fixed], *carry, *entries)
                return found[:carried], found[carried:]

            options = {key: settings[key] for key in ("length", "reverse", "unroll")}
            carry, stacked = lax.scan(
                step, operands[fixed:][:carried], operands[fixed + carried :], **options
            )
            return [*carry, *stacked]

    return lambda *arguments: run(program, itertools.count(), *arguments)
