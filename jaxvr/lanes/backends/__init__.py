"""The ways to run a sum over lanes: machine code, one fused kernel, or plain vmap."""
