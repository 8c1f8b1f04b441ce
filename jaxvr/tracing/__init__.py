"""Tracing a user's function, and caching compiled code by what it computes."""
