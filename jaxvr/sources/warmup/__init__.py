"""Choosing the warm-up (burn-in) of long runs, and judging the initial bias that is left."""
