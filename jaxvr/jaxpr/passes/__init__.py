"""Analyses and rewrites of jaxprs that several layers use."""
