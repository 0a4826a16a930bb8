"""Offline design, which hands arrays to the parts of a method. Start with tuning.py."""
