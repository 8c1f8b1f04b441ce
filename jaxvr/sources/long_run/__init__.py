"""Replications of a steady-state simulation that is given as a step function."""
