"""From sufficient statistics to means, their errors and their diagnostics."""
