"""The command line, for output made by other programs."""
