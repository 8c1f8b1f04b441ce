import jax
def evaluate(jaxpr, inputs):
    n = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, inputs[:n], *inputs[n:])
