"""Many doubles as text at once, each with the 17 digits that give back its every bit."""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from eritrans._types import Floats, Ints
from eritrans.errors import InputError

Words: TypeAlias = NDArray[np.uint32]  # four characters each

# Fortran's E format has room for the letter only while the exponent has two digits.
_LIMIT = 99


class _Tables(NamedTuple):
    """The first four are indexed by decade, which is the decimal exponent plus ``_LIMIT``."""

    start: Floats  # the least double that is written with this exponent
    scale: Floats  # 10^(16 - exponent), rounded
    scale_error: Floats  # what that rounding lost
    exponent: Words
    decade: Ints  # of the least double with each binary exponent
    head: Words  # the sign, the first digit and the point
    group: Words


def as_words(texts: list[str]) -> Words:
    """Strings of four characters, in the form that NumPy copies fastest."""
    return np.frombuffer("".join(texts).encode(), dtype=np.uint32)


@cache
def _tables() -> _Tables:
    def least(exponent: int) -> float:
        nearest = float(f"1e{exponent}")
        return math.nextafter(nearest, math.inf) if f"{nearest:.16e}"[0] == "9" else nearest

    exponents = range(-_LIMIT, _LIMIT + 1)
    start = np.array([least(e) for e in range(-_LIMIT, _LIMIT + 2)])
    scales = [Fraction(10) ** (16 - e) for e in exponents]
    binades = (np.arange(2047, dtype=np.int64) << 52).view(np.float64)
    return _Tables(
        start=start,
        scale=np.array([float(s) for s in scales]),
        scale_error=np.array([float(s - Fraction(float(s))) for s in scales]),
        exponent=as_words([f"E{e:+03d}" for e in exponents]),
        decade=np.searchsorted(start, binades, side="right") - 1,
        head=as_words([f" {sign}{digit}." for sign in " -" for digit in range(10)]),
        group=as_words([f"{group:04d}" for group in range(10_000)]),
    )


def _halves(x: Floats) -> tuple[Floats, Floats]:
    """Two numbers of 26 bits that add up to x, so that products of halves are exact."""
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


def scientific(values: Floats, out: Words) -> None:
    """Fill (k, 6) words with ``"%24.16E" % value``. What is below 1e-99 becomes zero.

    An exact tie in the last digit may round the other way, which reads back the same.
    """
    table = _tables()
    x = np.abs(values)
    if not x.max(initial=0.0) < table.start[-1]:
        raise InputError("An integral is too large to be real. Repeat the run that made the file.")
    zero = x < table.start[0]
    x[zero] = 1.0
    decade = table.decade.take(x.view(np.int64) >> 52)
    decade += x >= table.start.take(decade + 1)

    # The digits are x 10^(16 - exponent), which has more bits than a double. The rounded
    # product is a whole number, and Dekker's method recovers what the rounding lost.
    scale = table.scale.take(decade)
    product = x * scale
    (a, b), (c, d) = _halves(x), _halves(scale)
    lost = a * c - product + a * d + b * c + b * d + x * table.scale_error.take(decade)
    digits = product.astype(np.int64) + np.rint(lost).astype(np.int64)
    digits[zero] = 0

    for column in (4, 3, 2, 1):
        rest = digits // 10_000
        out[:, column] = table.group.take(digits - 10_000 * rest)
        digits = rest
    out[:, 0] = table.head.take(digits + 10 * ((values < 0) & ~zero))
    out[:, 5] = table.exponent.take(decade)
