"""Importance sampling: a learned change of variables, for a mean or for a rare event."""
