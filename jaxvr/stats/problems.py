"""TRANSITIONAL: see ``diagnostics``."""

from typing import Any

from jaxvr.stats import diagnostics

BIAS_LIMIT = diagnostics.BIAS_LIMIT
THIN: Any = diagnostics.THIN_VARIANCE
SENTENCES: Any = {each: each.message for each in diagnostics.Diagnostic}
none_of: Any = diagnostics.none_raised
thin: Any = diagnostics.thin_variance
explain: Any = diagnostics.explain
