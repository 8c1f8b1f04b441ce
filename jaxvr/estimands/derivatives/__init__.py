"""First and second derivatives of a mean, with error bars."""
