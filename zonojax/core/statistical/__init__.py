"""Tests whose verdicts carry a stated risk. Start with kalman_bank.py."""
