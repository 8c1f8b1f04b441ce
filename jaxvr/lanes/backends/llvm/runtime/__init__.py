"""Making machine code, and calling it from Python or from a compiled JAX program."""
