"""Models made from other functions, and from other models."""
