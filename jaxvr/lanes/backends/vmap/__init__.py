"""The portable back end: vmap over blocks of lanes."""
