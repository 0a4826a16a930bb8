"""The named methods. Each file that has a `SOURCE` declares those of one source."""
