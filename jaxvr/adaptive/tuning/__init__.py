"""Gradient descent on the variance of an unbiased family."""
