"""Invariant sets and the smallest faults that must show. Start with smallest_faults.py."""
