"""The kernels in CUDA, and how they are compiled, checked and launched. Start with path.py."""
