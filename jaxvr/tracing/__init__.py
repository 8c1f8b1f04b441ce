"""Tools for jaxprs: tracing a function, and reading, comparing and replaying what it computes."""
