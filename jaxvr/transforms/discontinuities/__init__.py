"""What a model's discontinuities add to the derivative of its mean.

Let g be a number whose sign decides a comparison. Then

    d/dθ E[f] = E[∂f/∂θ] + Σ over such g of E[δ(g) · ∂g/∂θ · (f just above g = 0, less f just below)].

The first term is the pathwise derivative, which JAX computes. The others are the boundary terms. This package
estimates them by a *surrogate*: a number that is zero, and whose derivative has the boundary terms as its mean. JAX
differentiates the surrogate like any other number, so one estimate serves all parameters, in either mode.

- ``detection`` finds the discontinuities in a jaxpr, and which of them the parameters move.
- ``draws`` estimates the terms of discrete draws whose law is known, by the score function or by flipping a draw.
- ``search`` estimates all the others, by finding a root of g.
- ``pointwise`` puts these together for a model that ends, and ``second_order`` for its second derivative.
- ``notices`` tells the user of whatever cannot be followed.
"""
