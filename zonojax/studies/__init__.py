"""Batched trials, offline design and their exact checks. Start with trials/study.py."""
