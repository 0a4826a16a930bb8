"""What users do, from start to end: run, replay, verify, tune, analyze, diagnose and calibrate."""
