"""Enclosures of nonlinear functions over zonotopes, by affine arithmetic."""
