"""The sufficient statistics of a run, kept so that float32 is enough."""
