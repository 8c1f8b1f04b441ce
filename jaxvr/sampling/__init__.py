"""Where the points come from: the generator, the samplers, and dealing a block of groups."""
