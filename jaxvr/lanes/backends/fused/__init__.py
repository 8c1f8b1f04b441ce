"""The back end for accelerators: plain JAX, in a form that XLA fuses."""
