"""Controllers, limits, and the filter that keeps them. Start with loop.py."""
