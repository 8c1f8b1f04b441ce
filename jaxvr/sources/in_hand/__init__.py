"""Output that another program has made."""
