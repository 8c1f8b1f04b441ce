"""Finding the discontinuities of a jaxpr, and which of them matter to a derivative."""
