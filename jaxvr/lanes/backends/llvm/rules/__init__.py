"""The rule of each operation, and the emitter that applies the rules to a graph."""
