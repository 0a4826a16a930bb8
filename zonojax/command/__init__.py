"""What users do from start to end, in a shell or in Python. Start with tasks/running.py."""
