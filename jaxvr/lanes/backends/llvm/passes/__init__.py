"""Passes that prepare a jaxpr for code generation."""
