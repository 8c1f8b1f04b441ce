"""Quantile functions that read a table, which is built once on the host."""
