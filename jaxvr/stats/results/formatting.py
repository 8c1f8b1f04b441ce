"""Numbers as text, with as many digits as their errors support."""

import math

import numpy as np

from jaxvr.types import Scalar


def format_to_error(value: float, error: float) -> str:
    """``value`` to the place of the second digit of ``error``."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.7g}"
    last_place = math.floor(math.log10(error)) - 1
    first_place = math.floor(math.log10(max(abs(value), error)))
    if -5 <= first_place < 12:
        return f"{value:.{max(-last_place, 0)}f}"
    return f"{value:.{first_place - last_place}e}"


def format_with_error(mean: float, stderr: float) -> str:
    """Such as ``3.1416 ± 0.0016``."""
    return f"{format_to_error(mean, stderr)} ± {format_to_error(stderr, stderr)}"


def format_range(values: Scalar) -> str:
    """A count, or the least and the greatest of several."""
    low, high = (f"{x:,.0f}" if float(x).is_integer() else f"{x:,.6g}" for x in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def format_output(mean: float, stderr: float, low: float, high: float, gain: float, rounding: float) -> str:
    """One output of an estimate, with its 95% confidence interval and its variance reduction."""
    error = max(stderr, rounding) or (high - low) / 4
    text = f"{format_to_error(mean, error)} ± {format_to_error(stderr, stderr)} (standard error), "
    text += f"95% interval [{format_to_error(low, error)}, {format_to_error(high, error)}]"
    if abs(gain - 1) > 0.005:
        text += f", variance reduction {gain:,.0f}" if 100 <= gain < 1e9 else f", variance reduction {gain:.3g}"
    return text
