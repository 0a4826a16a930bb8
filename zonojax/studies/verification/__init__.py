"""The fast paths against the exact ones. Start with checks.py."""
