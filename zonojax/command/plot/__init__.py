"""Figures, each returned and not shown. Start with figures.py."""

from zonojax.command.plot.drawn import tolerances
from zonojax.command.plot.logs import diagnosis, fit
from zonojax.command.plot.loops import closed_loop, costs
from zonojax.command.plot.mistakes import errors, trade_off
from zonojax.command.plot.rates import delays, loss, steps, success_maps
from zonojax.command.plot.sets import zonotope
from zonojax.command.plot.trials import replay, residuals, state_bounds

__all__ = [
    "closed_loop",
    "costs",
    "delays",
    "diagnosis",
    "errors",
    "fit",
    "loss",
    "replay",
    "residuals",
    "state_bounds",
    "steps",
    "success_maps",
    "tolerances",
    "trade_off",
    "zonotope",
]
