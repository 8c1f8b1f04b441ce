"""Multilevel Monte Carlo (Giles 2008): a limit as a sum of corrections, each with the evaluations it deserves."""
