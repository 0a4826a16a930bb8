"""Batched Monte Carlo trials."""
