"""Where observations come from: independent points, long runs, or output in hand."""
