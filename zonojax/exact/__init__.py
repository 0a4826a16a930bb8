"""The slow reference: NumPy and exact solvers, sharing no numerics with the batched path."""
