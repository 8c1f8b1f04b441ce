"""Martingale controls for a long run, from an approximate solution of Poisson's equation."""
