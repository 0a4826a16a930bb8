"""The fast paths against the exact ones."""
