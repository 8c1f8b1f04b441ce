"""Rewriting a simulator into one of the same law, more of whose draws are counted and monotone in a uniform."""
