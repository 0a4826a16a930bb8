"""The cells of each kind of log file, and its header. Start with columns.py."""
