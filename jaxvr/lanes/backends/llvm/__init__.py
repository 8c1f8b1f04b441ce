"""The native back end: a function of one lane, compiled from its jaxpr to a vector loop on the CPU's threads."""
