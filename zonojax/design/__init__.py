"""Offline design, which hands plain arrays to the parts of a method."""
