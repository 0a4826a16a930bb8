"""Batched Monte Carlo trials. Start with trial.py, then engine.py."""
