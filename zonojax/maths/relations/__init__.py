"""Bounds on linear functions of a few rows of a log. Start with relations.py."""
