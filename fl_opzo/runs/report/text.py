"""Numbers and users' text, as the report shows them. The template escapes both."""

import math


def number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"
    return text.replace("-", "−")


def readable(text: object, most: int = 80) -> str:
    """Cut short in the middle, with control and direction codes written as their escapes."""
    whole = str(text)
    short = whole if len(whole) <= most else f"{whole[: most * 3 // 4]}…{whole[-(most // 4) :]}"
    return "".join(c if c.isprintable() or c in "\xa0\u200c\u200d" else ascii(c)[1:-1] for c in short)
