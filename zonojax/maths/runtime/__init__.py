"""Devices, compiler options, batching and the program cache. Start with compiler.py."""
