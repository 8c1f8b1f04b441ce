"""Whole programs, each with a fixed key. Figures go to build/."""
