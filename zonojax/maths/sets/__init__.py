"""Zonotopes, intervals, the gauge and order reduction. Start with zonotope.py."""
