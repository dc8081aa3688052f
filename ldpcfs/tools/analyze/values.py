"""Parsers for option values. Click reports the ValueError of each as wrong usage."""

from fractions import Fraction

import click

from ...codecs.analysis.arguments import MAX_TRIALS
from ...support.quantities import share_in

TRIALS = click.IntRange(1, MAX_TRIALS)

seed_option = click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="For the simulation."
)


def whole_pair(text: str) -> tuple[int, int]:
    try:
        first, second = map(int, text.split(","))
    except ValueError:
        raise ValueError(f"expected two whole numbers such as 3,8, not {text!r}") from None
    return first, second


def share(text: str) -> float:
    try:
        value = Fraction(text) if "/" in text else share_in(text)
    except (ValueError, ZeroDivisionError):
        value = -1
    if not 0 <= value <= 1:
        raise ValueError(f"expected a number from 0 to 1 such as 0.25, 25% or 2/3, not {text!r}")
    return float(value)


def share_range(text: str) -> tuple[float, float]:
    low, comma, high = text.partition(",")
    return share(low), share(high if comma else low)
