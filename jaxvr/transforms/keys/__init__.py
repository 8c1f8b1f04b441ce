"""A model of uniforms from a simulator that takes a key."""
