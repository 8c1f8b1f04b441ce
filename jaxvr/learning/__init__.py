"""A better model from a pilot run."""
