"""Estimating the boundary terms of discrete draws whose law is known, which takes no search."""
