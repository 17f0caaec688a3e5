"""Thorlabs' ThorImage: a raw stream or TIFFs, described by the Experiment.xml beside them."""

from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.movies.formats import THORIMAGE_SETTINGS
from gluflow.io.movies.raw_pages import SAMPLE, open_raw
from gluflow.io.movies.stack import (
    Cycle,
    Stack,
    damaged,
    date_of,
    evenly_spaced,
    line_scan,
    number_of,
    positive,
)

# Values of the settings, as ThorImageLS's source names them.
_STREAMING = 1  # CaptureMode
_CAMERA = 0  # primaryDetectorType
_LINE_MODES = (2, 3, 4)  # areaMode: kymograph, line and polyline
_UNTIL_STIMULUS_ENDS = 1  # storageMode, in which the number of frames is not set beforehand
_CHANNEL_SLOTS = 4  # unless only the enabled channels are saved, two or more take up all four


@dataclass(frozen=True)
class _Experiment:
    path: Path
    root: ElementTree.Element

    def text(self, element: str, name: str) -> str:
        found = self.root.find(element)
        return "" if found is None else found.get(name, "")

    def number(self, element: str, name: str) -> float:
        return number_of(self.text(element, name).replace(",", "."))  # Windows' own decimal mark

    def integer(self, element: str, name: str, default: int = 0) -> int:
        number = self.number(element, name)
        return int(number) if np.isfinite(number) else default

    @property
    def is_streamed(self) -> bool:
        return self.integer("CaptureMode", "mode", self.integer("Streaming", "enable")) == _STREAMING

    @property
    def is_camera(self) -> bool:
        return self.integer("Modality", "primaryDetectorType", 1) == _CAMERA

    @property
    def averaged(self) -> int:
        return max(1, self.integer("LSM", "averageNum")) if self.integer("LSM", "averageMode") else 1

    @property
    def cycle(self) -> Cycle:
        if not self.integer("Streaming", "zFastEnable") or self.integer("ZStage", "steps") < 2:
            return Cycle(channels=1)
        return Cycle(1, self.integer("ZStage", "steps"), max(0, self.integer("Streaming", "flybackFrames")))

    @property
    def frame_rate_hz(self) -> float | None:
        return None if self.is_camera else positive(self.number("LSM", "frameRate"))


def _read_experiment(movie: Path) -> _Experiment:
    path = movie.with_name(THORIMAGE_SETTINGS)
    try:
        experiment = _Experiment(path, ElementTree.parse(path).getroot())
    except ElementTree.ParseError as error:
        raise damaged(path, f"its XML cannot be read ({error})") from error
    if not experiment.is_camera and experiment.integer("LSM", "areaMode") in _LINE_MODES:
        raise line_scan(movie)
    return experiment


def open_stack(files: tuple[Path, ...], dataset: str | None) -> Stack:
    """Open a raw stream: frame after frame, each with its channels one after the other."""
    path = files[0]
    experiment = _read_experiment(path)
    has_stacked_planes = (
        experiment.integer("LSM", "ThreePhotonEnable") * experiment.integer("LSM", "NumberOfPlanes") > 1
    )
    if not experiment.is_streamed or has_stacked_planes:
        raise GluflowError(
            f"{path} is not a plain stream from ThorImage, by its {THORIMAGE_SETTINGS}. "
            "Convert it to TIFF in ThorImage's Review tab."
        )
    page_shape = _page_shape(experiment)
    n_slots, channels = _locate_channels(
        experiment, path.stat().st_size / np.prod(page_shape) / SAMPLE.itemsize
    )
    array = open_raw(path, (n_slots, *page_shape), page_ndim=2)
    n_frames = array.shape[0]
    cycle = experiment.cycle

    # With averaging, the stream holds either every scanned frame or just the averages. Its length tells.
    n_planned = experiment.integer("Streaming", "frames")
    rate_hz = experiment.frame_rate_hz
    if rate_hz and experiment.averaged > 1 and n_frames != n_planned * experiment.averaged:
        rate_hz = rate_hz / experiment.averaged if n_frames == n_planned else None
    return Stack(
        "ThorImage raw",
        (path, experiment.path),
        replace(array, table=array.table[:, channels]),
        "TCYX",
        cycle,
        scan_rate_hz=rate_hz,
        pixel_size_um=_pixel_size(experiment),
        warnings=_warn_of_length(experiment, n_frames),
        companion=experiment.path,
        depths_um=evenly_spaced(cycle.planes or 1, experiment.number("ZStage", "stepSizeUM")),
        started=date_of(experiment.text("Date", "date"), "%m/%d/%Y %H:%M:%S"),
    )


def complete_tiffs(stack: Stack) -> Stack:
    """Add the rate of a stream that ThorImage saved as TIFFs. Any other stack is returned as it is."""
    first = stack.files[0]
    if not first.name.startswith(("Chan", "Image_")) or not first.with_name(THORIMAGE_SETTINGS).is_file():
        return stack
    experiment = _read_experiment(first)
    cycle = experiment.cycle
    sizes = dict(zip(stack.axes, stack.array.shape, strict=True))
    if not (experiment.is_streamed and experiment.frame_rate_hz and sizes.get("Z", 1) == (cycle.planes or 1)):
        return stack
    scanned_per_volume = experiment.averaged * ((cycle.planes or 1) + cycle.flyback_planes)
    return replace(
        stack,
        frame_rate_hz=experiment.frame_rate_hz / scanned_per_volume,
        pixel_size_um=stack.pixel_size_um or _pixel_size(experiment),
        companion=experiment.path,
        own_facts=("layout", "started", "pixel_size") if stack.pixel_size_um else ("layout", "started"),
    )


def _page_shape(experiment: _Experiment) -> tuple[int, int]:
    element, names = (
        ("Camera", ("height", "width")) if experiment.is_camera else ("LSM", ("pixelY", "pixelX"))
    )
    height, width = (experiment.integer(element, name) for name in names)
    if min(height, width) < 1:
        raise damaged(experiment.path, "it does not give the size of a frame")
    return height, width


def _locate_channels(experiment: _Experiment, n_pages: float) -> tuple[int, list[int]]:
    """How many pages a frame takes up, and which of them hold a channel."""
    names = [element.get("name", "") for element in experiment.root.iterfind("Wavelengths/Wavelength")]
    bits = experiment.integer("Wavelengths/ChannelEnable", "Set")
    enabled = [slot for slot in range(_CHANNEL_SLOTS) if bits >> slot & 1]
    enabled = enabled or [slot for slot, letter in enumerate("ABCD") if f"Chan{letter}" in names]
    if len(enabled) < 2 or experiment.is_camera:
        return 1, [0]
    # Early versions do not record the choice, but the file's length shows it.
    fills_all_slots = n_pages == _CHANNEL_SLOTS * experiment.integer("Streaming", "frames")
    if experiment.integer("RawData", "onlyEnabledChannels", default=not fills_all_slots):
        return len(enabled), list(range(len(enabled)))
    return _CHANNEL_SLOTS, enabled


def _pixel_size(experiment: _Experiment) -> float | None:
    sizes_um = (positive(experiment.number("LSM", name)) for name in ("pixelWidthUM", "pixelSizeUM"))
    return None if experiment.is_camera else next(filter(None, sizes_um), None)


def _warn_of_length(experiment: _Experiment, n_frames: int) -> tuple[str, ...]:
    n_planned = experiment.integer("Streaming", "frames")
    is_open_ended = experiment.integer("Streaming", "storageMode") == _UNTIL_STIMULUS_ENDS
    if is_open_ended or n_frames in (n_planned, n_planned * experiment.averaged):
        return ()
    return (
        f"{THORIMAGE_SETTINGS} plans {n_planned} frames, but the file holds {n_frames}. Was it cut short?",
    )
