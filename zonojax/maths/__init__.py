"""Sets, enclosures, and the kernels and devices that compute them. Start with sets/zonotope.py."""
