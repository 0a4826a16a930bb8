"""From a study and samples to a verdict and its events. Start with monitor.py."""
