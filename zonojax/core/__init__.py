"""The pure core: plants, the parts of a method, and the bank. Start with diagnosis/bank.py."""
