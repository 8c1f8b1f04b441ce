"""How the results of pilot runs are printed."""

from collections.abc import Iterable


def format_gain(gain: float) -> str:
    """Return a variance ratio with three significant digits, or as a whole number if it is large."""
    return f"{gain:,.0f}" if 100 <= gain < 1e9 else f"{gain:.3g}"


def format_report(lines: Iterable[str], warnings: Iterable[str]) -> str:
    """Join the lines of a report, and follow them with its warnings."""
    return "\n".join([*lines, *(f"Warning: {sentence}" for sentence in warnings)])
