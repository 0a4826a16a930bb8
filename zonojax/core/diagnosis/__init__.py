"""The bank of observers, its tests and its input rules. Start with bank.py."""
