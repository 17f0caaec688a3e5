"""Errors that are reported as one message, without a traceback, and numbers as messages show them."""

from decimal import Decimal


class GluflowError(Exception):
    """A mistake in the input. The message names the file or setting, and the remedy."""


class TrialError(GluflowError):
    """One recording cannot be used. It is marked failed with this reason, and the others go on.

    Never raised for a passing fault (disk, memory, scheduler): those must fail the job, to be retried.
    """


def plain(number: float, digits: int = 3) -> str:
    """Write a number to `digits` significant digits, with thousands separators and no exponent.

    Examples
    --------
    >>> plain(2004.0), plain(0.000012345), plain(65535, digits=5)
    ('2,000', '0.0000123', '65,535')
    """
    rounded = Decimal(f"{float(number):z.{digits}g}")
    return f"{rounded:,f}"
