"""Set-valued observers and their gain rules."""
