"""The boundary terms that a model's discontinuities add to the derivative of its mean."""
