"""The named methods, in one file for each source. Start with catalogue.py."""
