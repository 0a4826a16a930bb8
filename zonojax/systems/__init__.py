"""Plants, fault modes and their simulation."""
