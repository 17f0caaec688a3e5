"""Plain text for the terminal."""


def aligned(rows: list[list[str]]) -> list[str]:
    """Return indented lines whose cells stand in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def printable(text: str) -> str:
    """Return one line in which a file's or a user's text cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(text.splitlines()))
