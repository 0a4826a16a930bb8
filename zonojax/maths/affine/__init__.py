"""Enclosures of nonlinear functions over zonotopes. Start with enclosure.py."""
