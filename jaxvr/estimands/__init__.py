"""The questions that can be asked of a simulation, each with its public call."""
