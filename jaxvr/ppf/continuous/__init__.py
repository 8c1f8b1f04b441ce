"""Quantile functions of continuous distributions, and Brownian paths."""
