"""Gain rules, and the forecast that they choose from. Start with forecast.py."""
