"""What users are handed, and how it is shown and saved."""
