"""Quantile functions of discrete distributions."""
