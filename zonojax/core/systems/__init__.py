"""Plants, fault modes and their simulation. Start with plant.py, then model.py."""
