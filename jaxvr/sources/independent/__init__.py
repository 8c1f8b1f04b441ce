"""Simulations that end, evaluated at independent groups of points."""
