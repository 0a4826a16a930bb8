"""Small tools for arrays, precision and rounding. Start with rounding.py."""
