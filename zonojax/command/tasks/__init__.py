"""What users do from start to end, in one file for each verb. Start with running.py."""
