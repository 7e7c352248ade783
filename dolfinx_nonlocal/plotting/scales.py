"""The range of a colour bar, and round ticks with their labels."""

import math

import numpy as np


def is_constant(values: np.ndarray) -> bool:
    """Whether the values differ by no more than a solver's rounding."""
    return bool(np.ptp(values) <= 1e-9 * np.abs(values).max())


def colour_range(values: np.ndarray) -> tuple[float, float]:
    """From the least to the greatest value; for a constant, a range with that in its middle."""
    margin = (np.abs(values).max() or 1) / 2 if is_constant(values) else 0
    return values.min() - margin, values.max() + margin


def ticks(values: np.ndarray, most: int) -> dict[float, str]:
    """Up to `most` round numbers in the range of the values, with labels that tell them apart."""
    low, high = float(values.min()), float(values.max())
    if is_constant(values):
        return {low: labels([low], 6)[0]}
    power = math.floor(math.log10(high - low))
    steps = (factor * 10.0**k for k in (power - 1, power, power + 1) for factor in (1, 2, 5))
    for step in steps:
        # An end that just misses a round number, by a solver's error, still gets its tick.
        multiples = range(math.ceil(low / step - 1e-3), math.floor(high / step + 1e-3) + 1)
        if len(multiples) <= most:
            break
    places = [k * step for k in multiples]
    return {min(max(place, low), high): text for place, text in zip(places, labels(places))}


def labels(numbers: list[float], digits: int = 12) -> list[str]:
    """All in plain form, or all in scientific form if the largest is far from 1."""
    rounded = [float(f"{x:.{digits}g}") + 0.0 for x in numbers]  # the sum turns −0 into 0
    is_plain = 1e-3 <= max(map(abs, rounded), default=0) < 1e6
    texts = [
        np.format_float_positional(x, trim="-")
        if is_plain or x == 0
        else np.format_float_scientific(x, trim="-", exp_digits=1)
        for x in rounded
    ]
    return [text.replace("+", "").replace("-", "−") for text in texts]
