"""From group means to an estimate: moments, regression, intervals and the result type."""
