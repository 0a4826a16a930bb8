"""The bank of observers, its tests and its input rules."""
