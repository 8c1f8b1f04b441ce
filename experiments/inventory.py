"""Two (s, S) policies under common random numbers, and what pairs add to them."""

import jax

import jaxvr as vr

key = jax.random.key(4)
a, b = vr.models.Inventory(s=80, S=198), vr.models.Inventory(s=80, S=200)
print("Policy (80, 200); reference 84.982", vr.estimate(key, b, n=8000), sep="\n")
print("\nDifference, independent numbers; reference 0.311", vr.compare(key, a, b, n=8000, common=False), sep="\n")
print("\nDifference, common numbers; reference gain 16.8", vr.compare(key, a, b, n=8000), sep="\n")
print("", vr.decompose(key, a, b, n=8000), sep="\n")
