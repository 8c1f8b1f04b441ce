"""Running a model: tracing it once, looping over blocks, and splitting them over devices."""
