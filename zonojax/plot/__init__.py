"""Figures, each returned and not shown. Start with figures.py."""

from zonojax.plot.logs import diagnosis, fit
from zonojax.plot.loops import closed_loop, costs
from zonojax.plot.mistakes import errors, trade_off
from zonojax.plot.rates import delays, loss, steps, success_maps
from zonojax.plot.sets import zonotope
from zonojax.plot.trials import replay, residuals, state_bounds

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
    "trade_off",
    "zonotope",
]
