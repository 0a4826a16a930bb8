"""The C++ kernels, and how they are built and loaded. Start with kernels.cc."""
