"""Expectations of simulations that end."""
