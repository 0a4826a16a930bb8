"""Set-valued observers. Start with interface.py, then predictor.py."""
