"""Real data: reading it, its time grid, calibration and the monitor."""
