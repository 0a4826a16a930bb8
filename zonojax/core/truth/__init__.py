"""The simulated plant, which stays apart from the model. Start with simulator.py."""
