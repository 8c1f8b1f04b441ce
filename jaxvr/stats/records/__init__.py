"""What a model may return, and the rows of numbers that stand for it."""
