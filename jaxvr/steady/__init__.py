"""Long-run means."""
