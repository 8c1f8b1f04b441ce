"""TRANSITIONAL: see numpy_rules.py."""

from jaxvr.jaxpr.numpy_rules import MOVEMENT_RULES, fold_constants, reduce_pairwise
from jaxvr.jaxpr.primitives import TABLE

PICKS = {name: ((TABLE[name].moved or slice(None)).stop, rule) for name, rule in MOVEMENT_RULES.items()}
folded = fold_constants
tree_reduced = reduce_pairwise
