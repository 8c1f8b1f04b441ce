"""The one operation that jaxvr rests on, a sum over lanes, and the back ends that run it."""
