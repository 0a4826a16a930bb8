"""How the mathematics runs: native code, its JAX twins, batching and compiler options."""
