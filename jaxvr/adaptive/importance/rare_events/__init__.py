"""``probability``: the chance that a score exceeds a threshold, however small."""
