"""Zonotopes, intervals, the gauge and order reduction, as mathematics."""
