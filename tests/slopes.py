"""What gradients are checked against."""

import numpy as np


def differences(function, point, step=1e-6):
    """The central differences of a function of a vector."""
    moves = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]) / (2 * step)
