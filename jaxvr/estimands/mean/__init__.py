"""The mean, or a function of several means."""
