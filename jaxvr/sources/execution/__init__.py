"""Running any source's job: its loop, its progress bar and its checkpoint."""
