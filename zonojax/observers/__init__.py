"""Set-valued observers."""
