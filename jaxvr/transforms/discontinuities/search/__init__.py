"""Estimating a boundary term by searching along one uniform for the boundary."""
