"""The hot kernels, each with a signature and a JAX twin. Start with dispatch.py."""
