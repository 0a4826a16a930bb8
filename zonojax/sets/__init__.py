"""Zonotopes, the gauge and order reduction."""
