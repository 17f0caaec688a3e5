"""Numbers as people read them."""

from decimal import Decimal


def plain(number: float, digits: int = 3) -> str:
    """Write a number to `digits` significant digits, with thousands separators and no exponent.

    Examples
    --------
    >>> plain(2004.0), plain(0.000012345), plain(65535, digits=5)
    ('2,000', '0.0000123', '65,535')
    """
    rounded = Decimal(f"{float(number):z.{digits}g}")
    return f"{rounded:,f}"
