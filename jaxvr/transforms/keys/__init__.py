"""A model of uniforms from a simulator that takes a key.

The simulator always runs on one fixed key. Each key that it derives is then the same at every point, and serves only
as the *name* of its draws. Two draws are equal or independent exactly as they would be with a real key, since equal
keys have equal names. ``simulator.py`` puts these steps together:

1. ``flow.py`` finds where the key goes, and which of the keys derived from it are known before any draw is made.
2. ``rewriting/`` replaces some draws by others of the same law that suit a sampler better.
3. ``counting.py`` lists the draws whose names are known in advance, and ``table.py`` gives each its coordinates.
   ``naming.py`` derives names more cheaply than JAX does, for a simulator that needs new ones in a while loop.
4. ``drawing/`` runs the simulator, with each draw answered from a point's uniforms.
"""
