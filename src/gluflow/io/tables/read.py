"""The one reader of tables that people save: CSV, TSV and workbooks.

`read_table` is for named columns. `read_grid` and `read_sheets` give bare cells, for other layouts.
"""

import difflib
import math
import re
import unicodedata
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from gluflow.errors import GluflowError
from gluflow.io.tables.grids import Grid, read_grid, read_sheets

__all__ = ["Grid", "Row", "Table", "column_key", "read_grid", "read_sheets", "read_table"]

MAX_TITLE_ROWS = 100  # the header is sought within these


@dataclass(frozen=True)
class Row:
    """A row below the header. A column that the table lacks reads as empty."""

    grid: Grid
    index: int
    places: Mapping[str, int]

    @property
    def where(self) -> str:
        """The file and row, for messages."""
        return f"{self.grid.source}, row {self.index + 1}"

    def text(self, column: str) -> str:
        """The cell as typed, so that `007` stays `007`."""
        return self.grid.text(self.index, self.places[column]) if column in self.places else ""

    def number(self, column: str) -> float:
        """The cell as a number, NaN if empty. Text is an error that names the cell."""
        return self.grid.number(self.index, self.places[column]) if column in self.places else math.nan


@dataclass(frozen=True)
class Table:
    """Named columns. `headers` maps each column's name, in the file's order, to its heading as typed."""

    source: str
    headers: dict[str, str]
    rows: list[Row]

    @property
    def columns(self) -> list[str]:
        """The names: those that the caller asked for as it spelled them, the rest as `column_key` does."""
        return list(self.headers)


def column_key(heading: str) -> str:
    """Reduce a heading to lower-case words: `Pixel size (µm)` gives `pixel_size_um`."""
    plain = unicodedata.normalize("NFKC", heading).casefold().replace("μ", "u")
    return re.sub(r"[\W_]+", "_", plain).strip("_") or plain


def read_table(
    path: Path | str,
    *,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> Table:
    """Read a table with named columns, whatever its encoding, separator, titles and empty rows.

    Headings are matched without regard to letter case, spaces or punctuation.

    Parameters
    ----------
    path
        A text table, or a workbook of which one visible sheet has such a header.
    required
        Columns that the header must have. Without any, the first full row is the header.
    optional
        Further columns to know by these names.
    aliases
        Other headings, each with the name that it stands for.

    Returns
    -------
    Table
        The non-empty rows below the header. Ask each for its `text` or `number` in a column.

    Raises
    ------
    GluflowError
        A column is missing or repeated, or a row is longer than the header. The message says where.

    Examples
    --------
    >>> table = read_table("stimuli.xlsx", required=["trial", "time_s"], aliases={"onset": "time_s"})
    >>> [(row.text("trial"), row.number("time_s")) for row in table.rows]
    [('007', 1.5), ('008', 2.0)]
    """
    grids = read_sheets(path)
    names = _known_names([*required, *optional], aliases)
    fitting = [grid for grid in grids if _find_header(grid, required, names) is not None] or grids[:1]
    if len(fitting) > 1:
        sheets = ", ".join(repr(grid.sheet) for grid in fitting)
        raise GluflowError(f"{path} has a table on each of the sheets {sheets}. Keep or show only one.")
    _restore_leading_zeros(fitting[0])
    return _table_of(fitting[0], required, names)


def _table_of(grid: Grid, required: Sequence[str], names: Mapping[str, str]) -> Table:
    header = _find_header(grid, required, names)
    if header is None:
        raise GluflowError(_describe_missing(grid, required, names))
    places = _place_columns(grid, header, names)
    body = [  # without empty rows, or repeats of the header where tables were pasted together
        index
        for index in range(header + 1, len(grid.rows))
        if any(cell != "" for cell in grid.rows[index]) and grid.rows[index] != grid.rows[header]
    ]
    _refuse_overflow(grid, body, max(places.values()) + 1)
    headers = {name: grid.text(header, place) for name, place in places.items()}
    return Table(grid.source, headers, [Row(grid, index, places) for index in body])


def _squeezed(heading: str) -> str:
    return column_key(heading).replace("_", "")


def _known_names(names: Sequence[str], aliases: Mapping[str, str] | None) -> dict[str, str]:
    """Map each squeezed spelling of a heading to the caller's name for it."""
    spellings = {**(aliases or {}), **{name: name for name in names}}
    return {_squeezed(spelling): name for spelling, name in spellings.items()}


def _headings(grid: Grid, row: int, names: Mapping[str, str]) -> dict[int, str]:
    texts = {place: grid.text(row, place) for place, cell in enumerate(grid.rows[row]) if cell != ""}
    return {place: names.get(_squeezed(text), column_key(text)) for place, text in texts.items()}


def _top_rows(grid: Grid, names: Mapping[str, str]) -> list[list[str]]:
    """The headings of each row that could be the header."""
    return [list(_headings(grid, row, names).values()) for row in range(min(len(grid.rows), MAX_TITLE_ROWS))]


def _find_header(grid: Grid, required: Sequence[str], names: Mapping[str, str]) -> int | None:
    top = _top_rows(grid, names)
    fitting = [row for row, headings in enumerate(top) if headings and set(required) <= set(headings)]
    n_known = {row: len(set(top[row]) & set(names.values())) for row in fitting}
    if any(n_known.values()):
        return max(fitting, key=lambda row: n_known[row])
    # A title fills fewer cells than the table under it.
    widest = max(map(len, top))
    return next((row for row in fitting if len(top[row]) > widest / 2), None)


def _place_columns(grid: Grid, header: int, names: Mapping[str, str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, name in _headings(grid, header, names).items():
        if name in places:
            raise GluflowError(
                f"{grid.where(header, place)}: {grid.text(header, place)!r} repeats the column "
                f"{grid.text(header, places[name])!r}. Rename or remove one."
            )
        places[name] = place
    return places


def _refuse_overflow(grid: Grid, body: list[int], width: int) -> None:
    """In a text file, a cell beyond the header means that a delimiter has shifted its row."""
    if not grid.delimiter:
        return
    for row in body:
        if any(grid.rows[row][width:]):
            raise GluflowError(
                f"{grid.source}, row {row + 1} has more cells than the header. Give every column a heading, "
                f"and put quotation marks round a value that contains {grid.delimiter!r}."
            )


def _describe_missing(grid: Grid, required: Sequence[str], names: Mapping[str, str]) -> str:
    top = _top_rows(grid, names)
    found = max(top, key=lambda headings: (len(set(headings) & set(names.values())), len(headings)))
    missing = next((name for name in required if name not in found), None)
    if missing is None:
        return f"{grid.source} has no header in its first {MAX_TITLE_ROWS} rows. Add one."
    close = difflib.get_close_matches(missing, found, n=1)
    remedy = f"Is {close[0]!r} meant to be it?" if close else "Add a header row that names it."
    return f"{grid.source} has no column {missing!r}; it has {', '.join(map(repr, found[:12]))}. {remedy}"


def _restore_leading_zeros(grid: Grid) -> None:
    """Excel keeps `007` as the number 7 with the format `000`, which the fast reader does not see."""
    if grid.path.suffix.lower() not in (".xlsx", ".xlsm") or not grid.sheet or not _pads_numbers(grid.path):
        return
    import openpyxl

    book = openpyxl.load_workbook(grid.path, read_only=True, data_only=True)
    try:
        for row in book[grid.sheet].iter_rows(max_row=len(grid.rows), max_col=len(grid.rows[0])):
            for cell in row:
                if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
                    grid.rows[cell.row - 1][cell.column - 1] = str(cell.value).zfill(len(cell.number_format))
    finally:
        book.close()


def _pads_numbers(path: Path) -> bool:
    styles = zipfile.Path(path, "xl/styles.xml") if zipfile.is_zipfile(path) else None
    return bool(styles and styles.exists() and re.search(rb'formatCode="00+"', styles.read_bytes()))
