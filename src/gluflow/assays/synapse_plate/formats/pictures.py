"""S3T's pictures of each well, and its overviews of the plate, for leafing through in a file browser."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from gluflow.assays.synapse_plate.formats.plates import ROWS
from gluflow.assays.synapse_plate.record import WELL_COLUMNS, StoredWell
from gluflow.errors import plain
from gluflow.io.files import atomic_path
from gluflow.report.packing import envelope, finite_range
from gluflow.report.parts import display_limits

SIZE_PX = (360, 270)
OVERVIEW_COLUMNS = 12  # of wells whose place is unknown
MAX_CURVES = 200  # in one picture

_PLOT_BOX_PX = (44, 20, 352, 252)  # left, top, right, bottom
_GREY, _BLUE, _RED, _CYAN = "#b4bcc8", "#1665c1", "#bd2b2b", (53, 208, 232)


def write_pictures(folder: Path, wells: Sequence[tuple[str, str, object]]) -> None:
    """Write four pictures of each well that has results, given its movie, place and result; and overviews."""
    places = _overview_places([place for _, place, _ in wells])
    n_rows, n_columns = np.max(places, axis=0) + 1
    factor = 2 if n_columns > OVERVIEW_COLUMNS else 1
    width, height = (side // factor for side in SIZE_PX)
    for kind, draw in {
        "avg": _mean_image,
        "signals": _signals,
        "align": _windows,
        "analysis": _response,
    }.items():
        overview = Image.new("RGB", (width * n_columns, height * n_rows), "white")
        for (movie, place, result), (row, column) in zip(wells, places, strict=True):
            if isinstance(result, StoredWell):
                picture = draw(result, place or movie)
                _save(folder / f"{movie}_{kind}.png", picture)
                overview.paste(picture.reduce(factor), (width * column, height * row))
        _save(folder / f"Overview_{kind}.png", overview)


def _overview_places(names: Sequence[str]) -> np.ndarray:
    """As on the plate, without its unused edges; in turn unless every movie has a well of its own."""
    if not all(names) or len(set(names)) < len(names):
        return np.column_stack(np.divmod(np.arange(len(names)), OVERVIEW_COLUMNS))
    places = np.array([(ROWS.index(name[0]), int(name[1:])) for name in names])
    return places - places.min(axis=0)


def _save(path: Path, picture: Image.Image) -> None:
    with atomic_path(path) as partial:
        picture.save(partial, "PNG", compress_level=1)


def _mean_image(well: StoredWell, name: str) -> Image.Image:
    zoom = min(SIZE_PX[0] / well.labels.shape[1], (SIZE_PX[1] - 20) / well.labels.shape[0])
    size = [max(1, int(zoom * side)) for side in well.labels.shape[::-1]]
    brightness = np.interp(well.mean_image, display_limits(well.mean_image), (0, 1)) ** 0.65
    grey = Image.fromarray((255 * brightness).astype(np.uint8)).resize(
        (size[0], size[1]), Image.Resampling.BOX
    )
    labels = np.array(Image.fromarray(well.labels).resize(grey.size, Image.Resampling.NEAREST))
    pixels = np.array(grey.convert("RGB"))
    pixels[labels != ndimage.grey_dilation(labels, 3)] = _CYAN
    picture = _titled(f"{name}: mean image, {len(well.table)} synapses")
    picture.paste(Image.fromarray(pixels), ((SIZE_PX[0] - grey.width) // 2, 20))
    return picture


def _signals(well: StoredWell, name: str) -> Image.Image:
    return _plot(well, f"{name}: dF/F of each synapse", well.folded.T, _main(well, well.folded_averages))


def _windows(well: StoredWell, name: str) -> Image.Image:
    frames = well.window_starts[:, None] + np.arange(len(well.folded_averages))
    each = _main(well, well.averages)[frames]
    return _plot(well, f"{name}: dF/F in each window", each, each.mean(axis=0))


def _response(well: StoredWell, name: str) -> Image.Image:
    values = dict(zip(WELL_COLUMNS, well.summary, strict=True))
    peak = values["peakAmp"]
    frames = values["UpHalfTime"] * values["fps"], values["miASR"] - 1, values["downHalfTime"] * values["fps"]
    marks = np.column_stack([frames, [peak / 2, peak, peak / 2]])
    title = f"peak {peak:.3g}, tau {values['tau1']:.3g} s" if len(well.table) else "no synapses; all pixels"
    return _plot(well, f"{name}: {title}", (), _main(well, well.folded_averages), marks)


def _main(well: StoredWell, averages: np.ndarray) -> np.ndarray:
    """The synapse average or, without synapses, the pixel average."""
    return averages[:, 0 if len(well.table) else 1]


def _titled(title: str) -> Image.Image:
    picture = Image.new("RGB", SIZE_PX, "white")
    ImageDraw.Draw(picture).text((4, 3), title, "black")
    return picture


def _plot(
    well: StoredWell,
    title: str,
    thin: Sequence | np.ndarray,
    main: np.ndarray,
    marks: Sequence | np.ndarray = (),
) -> Image.Image:
    """Curves over one window: `thin` ones behind the `main` one, and (frame, value) marks."""
    picture = _titled(title)
    pen = ImageDraw.Draw(picture)
    left, top, right, bottom = _PLOT_BOX_PX
    curves = [*thin[:: 1 + len(thin) // MAX_CURVES], main]
    low, high = finite_range(np.array(curves))

    def place(frames: np.ndarray, values: np.ndarray) -> list[float]:
        x = np.interp(frames, (0, len(main) - 1), (left, right))
        y = np.interp(values, (low, high), (bottom, top))
        return np.column_stack([x, y])[np.isfinite(x + y)].ravel().tolist()

    pen.rectangle(_PLOT_BOX_PX, outline=_GREY)
    for curve in curves:
        shown = envelope(curve, 2 * SIZE_PX[0])
        pen.line(place(shown, curve[shown]), *((_BLUE, 2) if curve is main else (_GREY, 1)))
    for x, y in np.reshape(place(*np.reshape(marks, (-1, 2)).T), (-1, 2)).tolist():
        pen.circle((x, y), 3, _RED)
    duration_s = (len(main) - 1) / well.summary[WELL_COLUMNS.index("fps")]
    pen.text((left - 3, top), f"{high:.2g}", "black", anchor="rt")
    pen.text((left - 3, bottom), f"{low:.2g}", "black", anchor="rb")
    pen.text((right, bottom + 3), f"0 to {plain(duration_s)} s", "black", anchor="rt")
    return picture
