"""What the jumps of a model add to the derivative of its mean."""
