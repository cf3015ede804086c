"""Formatting numbers and names for display. An unknown value is shown as a dash."""

import math
import re

UNKNOWN = "\u2013"

# Controls, undecodable bytes, and the marks that reorder the text around them.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: object) -> str:
    """Return text with control characters and undecodable bytes escaped, so that it is safe to display."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def number(value: float | None) -> str:
    """Format an integer in full, and a float to three significant figures, with thousands separators."""
    if value is None:
        return UNKNOWN
    if isinstance(value, int) or abs(value) < 5e-7 or not math.isfinite(value):
        return f"{value:,.0f}"
    return f"{value:,.{min(6, max(0, 2 - math.floor(math.log10(abs(value)))))}f}"


def score(value: float | None) -> str:
    """Format a score with two decimals."""
    return UNKNOWN if value is None else f"{value:.2f}"


def percent(share: float | None) -> str:
    """Format a share from 0 to 1 as a whole percentage."""
    return UNKNOWN if share is None else f"{share:.0%}"


def duration(seconds: float | None) -> str:
    """Format seconds as "1.5 s", "2 min 05 s" or "3 h 10 min"."""
    if seconds is None:
        return UNKNOWN
    if seconds < 59.5:
        return f"{seconds:.{2 if seconds < 1 else 1}f} s"
    if seconds < 3599.5:
        return "{} min {:02} s".format(*divmod(round(seconds), 60))
    return "{:,} h {:02} min".format(*divmod(round(seconds / 60), 60))


def money(amount: float | None, currency: str | None) -> str:
    """Format an amount followed by its currency."""
    if amount is None:
        return UNKNOWN
    return f"{f'{amount:,.2f}' if amount >= 1 else number(amount)} {plain(currency)}"


def size(count: float) -> str:
    """Format a number of bytes in B, kB, MB, GB or TB."""
    power = min(4, int(math.log10(max(count, 1)) // 3))
    return f"{number(count / 1000**power)} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"
