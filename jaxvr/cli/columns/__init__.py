"""Working out what the columns of a table are for: outputs, step counters, run labels and weights."""
