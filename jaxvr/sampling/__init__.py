"""Where the points come from: the generator, the samplers, and the address of each point."""
