"""A file or a data frame in, samples out. Start with log.py."""
