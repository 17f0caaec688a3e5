"""The metadata file that Femtonics MES exports beside a recording's movies."""

import re
from pathlib import Path

from gluflow.errors import GluflowError
from gluflow.io.files import files_like
from gluflow.io.text import decode_text, find_decimal_mark, parse_number, require_file

MAX_BYTES = 2**24  # far above any real metadata file


def find_metadata(movie: Path) -> Path | None:
    """`F10_metadata.txt` for `F10_UG.tif`, in any letter case."""
    name = f"{movie.stem.partition('_')[0]}_metadata.txt"
    return next(iter(files_like(movie.parent, re.escape(name))), None)


def read_metadata(path: Path) -> tuple[float | None, float | None]:
    """The frame rate in Hz and the pixel size in µm, each None if the file does not give it."""
    require_file(path, MAX_BYTES)
    data = path.read_bytes()
    # MES writes its µ in a code page. No number depends on which, so such bytes go without a warning.
    if b"\0" not in data:  # zero bytes mean UTF-16 or no text, which `decode_text` tells apart
        data = data.decode(errors="ignore").encode()
    text = decode_text(data, str(path))
    entries = re.findall(r"^[^\S\n]*(\w+)[^\S\n]*[:=](.*)$", text, re.MULTILINE)
    mark = find_decimal_mark((value.strip() for _, value in entries), None)

    def read(key: str, unit: str) -> float | None:
        typed = [value.strip() for name, value in entries if name.casefold() == key.casefold()]
        try:
            numbers = {parse_number(re.sub(rf"\s*{unit}$", "", value), mark) for value in typed}
            if len(numbers) > 1 or not all(number > 0 for number in numbers):
                raise ValueError("is not one number above zero")
        except ValueError as error:
            raise GluflowError(
                f"{key} in {path} ({' and '.join(typed)[:80]!r}) {error}. Correct the file, or set both "
                "acquisition.frame_rate_hz and acquisition.pixel_size_um."
            ) from error
        return numbers.pop() if numbers else None

    period_ms = read("D3Step", "ms")
    rate_hz = 1000 / period_ms if period_ms else None
    return rate_hz, read("WidthStep", "[uµμ]?m")
