"""Text, numbers and tables as people type and save them. Start with section.py."""
