"""Methods that learn a better model, step or sampler from a pilot run."""
