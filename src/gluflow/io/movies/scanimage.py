"""ScanImage TIFFs, from version 3.8 on."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError, TrialError
from gluflow.io.movies.stack import Cycle, Stack, positive
from gluflow.io.movies.tiff_file import Directory, Tag, TiffFile, open_tiff
from gluflow.io.movies.tiff_pages import TiffPages, TiffParts

# The stem, the acquisition's number, and the file's number within the acquisition.
PART_NAME = re.compile(r"(.*_[0-9]{3,})_([0-9]{3,})\.tiff?", re.IGNORECASE)

RATE_TOLERANCE = 0.02  # a larger disagreement of header and time stamps is warned of

_TIME_NAMES = "frameTimestamps_sec", "Frame Timestamp(s)"
_AUX_TRIGGER = re.compile(r"(auxTrigger[0-9]) *= *\[([^\]]+)")
_NO_TRIGGER_S = -1  # the next-file marker's time while none has come
_MAGIC = (117637889).to_bytes(4, "little")  # begins the block of settings in ScanImage's BigTIFF
_SETTING = re.compile(r"(?:^|[\r\n])(?:scanimage\.)?(?:SI[45]?|state)\.")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|Inf|true|false", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """Lines of `name = value` in MATLAB's spelling. A name is given without its version's prefix."""

    text: str

    def value(self, *names: str) -> str:
        """The value of the first of these names that is there, or ""."""
        for name in names:
            if match := re.search(rf"{re.escape(name)}(?<![\w]{re.escape(name)}) *= *([^\r\n]*)", self.text):
                return match[1]
        return ""

    def numbers(self, *names: str) -> list[float]:
        """The numbers of a scalar or array."""
        words = {"true": "1", "false": "0"}
        return [float(words.get(word.lower(), word)) for word in _NUMBER.findall(self.value(*names))]

    def number(self, *names: str, default: float = 0) -> float:
        """A finite scalar."""
        numbers = self.numbers(*names)
        return numbers[0] if numbers and np.isfinite(numbers[0]) else default

    @property
    def averaged(self) -> float:
        """How many scanned frames each saved one averages."""
        names = "hScan2D.logAverageFactor", "acqNumAveragedFrames", "acq.numAvgFramesSave"
        return max(1, self.number(*names))

    @property
    def frame(self) -> int:
        """The number of a page's frame within its acquisition; 0 if it has none."""
        return int(self.number("frameNumberAcquisition", "frameNumbers", "Frame Number", "Frame Tag"))


@dataclass(frozen=True)
class _Stamps:
    """What every page says of its frame, read when first asked for."""

    files: Sequence[TiffPages]

    @cached_property
    def _read(self) -> tuple[np.ndarray, dict[str, list[float]]]:
        times_s = []
        triggers_s: dict[str, list[float]] = {}
        for pages in self.files:
            with open_tiff(pages.path) as file:
                for number in range(pages.count):
                    page = Header(pages.description(file, number))
                    times_s.append(page.number(*_TIME_NAMES, default=np.nan))
                    for name, listed in _AUX_TRIGGER.findall(page.text):
                        triggers_s.setdefault(name, []).extend(map(float, _NUMBER.findall(listed)))
                    marker_s = page.number("nextFileMarkerTimestamps_sec", default=_NO_TRIGGER_S)
                    if marker_s != _NO_TRIGGER_S:
                        triggers_s.setdefault("nextFileMarker", []).append(marker_s)
        return np.array(times_s), triggers_s

    def times_s(self) -> np.ndarray:
        """Each page's time, from the first's."""
        return self._read[0] - self._read[0][0]

    def trigger_times_s(self) -> dict[str, np.ndarray]:
        """Each trigger's times, from the first page's. A frame's channels all list them."""
        times_s, triggers_s = self._read
        return {name: np.unique(listed) - times_s[0] for name, listed in triggers_s.items() if listed}


def read_header(file: TiffFile, first: Directory) -> Header | None:
    """Find the settings, in the first page's text or in the block that follows the TIFF header."""
    for tag in (Tag.SOFTWARE, Tag.DESCRIPTION):
        if _SETTING.search(text := file.text(first, tag)):
            return Header(text)
    if file.size > 32 and (block := file.read(16, 16)).startswith(_MAGIC):
        text_bytes = int.from_bytes(block[8:12], "little")  # after the magic number and the version
        return Header(file.read(32, text_bytes).decode(errors="replace"))
    return None


def open_scanimage(file: TiffFile, pages: TiffPages, header: Header, files: tuple[Path, ...]) -> Stack:
    """Open an acquisition. Given one file of several, the others are looked for beside it."""
    if header.value("hRoiManager.scanType") == "'line'":
        raise GluflowError(f"{file.path} is a line scan, not a movie. Leave it out of the input.")
    files = files if len(files) > 1 else _find_parts(file.path)
    parts = TiffParts(files, pages)
    counts = [parts.pages(part).count for part in range(len(files))]
    ends = [_read_ends(parts.pages(part)) for part in range(len(files))]
    _check_continuity(files, ends, header.averaged)
    file_of_page = np.repeat(np.arange(len(files)), counts)
    page_in_file = np.concatenate([np.arange(count) for count in counts])
    array = parts.array(file_of_page, page_in_file)

    channels = _count_channels(header)
    first_page, last_page = ends[0][0], ends[-1][1]
    stated_hz = positive(header.number("hRoiManager.scanFrameRate", "scanFrameRate", "acq.frameRate"))
    timed_hz = _timed_rate(first_page, last_page, sum(counts) // channels)
    rate_hz = stated_hz / header.averaged if stated_hz else timed_hz
    stack = Stack(
        "ScanImage TIFF",
        files,
        array,
        "T" + pages.kind.axes,
        Cycle(channels),
        scan_rate_hz=rate_hz,
        pixel_size_um=_pixel_size(header, pages),
    )
    stack = replace(_add_planes(stack, header), started=_started(first_page))
    if timed_hz:
        stamps = _Stamps([parts.pages(part) for part in range(len(files))])
        shape = stack.array.table.shape + (1,) * len(pages.kind.shape)
        stack = replace(
            stack, times_s=lambda: stamps.times_s().reshape(shape), trigger_times_s=stamps.trigger_times_s
        )

    warnings = _warn_of_late_start(files[0], first_page.frame, header.averaged)
    has_one_plane = stack.cycle.planes in (None, 1)
    if has_one_plane and rate_hz and timed_hz and abs(timed_hz / rate_hz - 1) > RATE_TOLERANCE:
        warnings.append(
            f"The header says {rate_hz:g} Hz but the time stamps {timed_hz:g} Hz. Were frames dropped?"
        )
    return replace(stack, warnings=tuple(warnings))


def group_parts(candidates: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Split files that are named like one acquisition's parts wherever the frame count restarts."""
    groups: list[list[Path]] = []
    previous: Header | None = None
    for path in candidates:
        try:
            page = _read_first_page(path)
        except TrialError:  # a damaged part must fail its recording, not shorten it
            page = previous
            continues = previous is not None
        else:
            continues = page is not None and previous is not None and _follows(page, previous)
        if not continues:
            groups.append([])
        groups[-1].append(path)
        previous = page
    return [tuple(group) for group in groups]


def _read_first_page(path: Path) -> Header | None:
    with open_tiff(path) as file:
        first = file.directory(file.first_at)
        return Header(file.text(first, Tag.DESCRIPTION)) if read_header(file, first) else None


def _follows(page: Header, previous: Header) -> bool:
    names = "acquisitionNumbers", "Acquisition Number"
    return page.frame > previous.frame > 0 and page.value(*names) == previous.value(*names)


def _find_parts(path: Path) -> tuple[Path, ...]:
    named = PART_NAME.fullmatch(path.name)
    if not named:
        return (path,)
    matches = (PART_NAME.fullmatch(other.name) for other in path.parent.glob(f"{glob.escape(named[1])}_*"))
    siblings = sorted((int(match[2]), match[0]) for match in matches if match and match[1] == named[1])
    groups = group_parts([path.with_name(name) for _, name in siblings])
    return next(group for group in groups if path in group)


def _read_ends(pages: TiffPages) -> tuple[Header, Header]:
    """The headers of a file's first and last page."""
    with open_tiff(pages.path) as file:
        return Header(pages.description(file, 0)), Header(pages.description(file, pages.count - 1))


def _check_continuity(files: tuple[Path, ...], ends: list[tuple[Header, Header]], step: float) -> None:
    for path, ((_, last), (first, _)) in zip(files[1:], pairwise(ends), strict=True):
        if not 0 <= first.frame - last.frame <= step:
            raise TrialError(
                f"{path} begins with frame {first.frame}, but the file before it ends with {last.frame}. "
                "Copy the missing part of the recording."
            )


def _warn_of_late_start(path: Path, first_frame: int, step: float) -> list[str]:
    named = PART_NAME.fullmatch(path.name)
    if named and int(named[2]) > 1 and first_frame > step:
        return [f"It begins with frame {first_frame} of its acquisition. Is an earlier file missing?"]
    return []


def _count_channels(header: Header) -> int:
    saved = header.numbers("hChannels.channelSave", "channelsSave")
    if saved:
        return len(saved)
    flags = [header.number(f"acq.savingChannel{number}") for number in range(1, 5)]  # the oldest headers
    return int(sum(flags)) or 1


def _timed_rate(first: Header, last: Header, n_frames: int) -> float | None:
    duration_s = positive(last.number(*_TIME_NAMES) - first.number(*_TIME_NAMES))
    return (n_frames - 1) / duration_s if duration_s and n_frames > 1 else None


def _started(first: Header) -> datetime | None:
    """The acquisitions of one loop share their epoch, and their time stamps run on from it."""
    try:
        if text := first.value("internal.triggerTimeString"):  # version 3
            return datetime.strptime(text.strip("' "), "%m/%d/%Y %H:%M:%S.%f")
        year, month, day, hour, minute, seconds = first.numbers("epoch")
        elapsed = timedelta(hours=hour, minutes=minute, seconds=seconds + first.number(*_TIME_NAMES))
        return datetime(int(year), int(month), int(day)) + elapsed
    except (ValueError, OverflowError):
        return None


def _count_planes(header: Header) -> int:
    if not header.number("hStackManager.enable", default=1):
        return 1
    names = (
        "hStackManager.actualNumSlices",
        "hStackManager.numSlices",
        "stackNumSlices",
        "acq.numberOfZSlices",
    )
    return max(1, int(header.number(*names)))


def _add_planes(stack: Stack, header: Header) -> Stack:
    """Say how the pages of a volume divide into planes. A fast stack steps through them in turn."""
    planes = _count_planes(header)
    is_fast = (
        header.number("hFastZ.enable", "fastZEnable") or header.value("hStackManager.stackMode") == "'fast'"
    )
    scanned = header.number("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
    per_plane = max(1, int(scanned / header.averaged))
    if planes == 1:
        return stack
    if per_plane > 1 and not is_fast:
        return _as_slow_stack(stack, planes, per_plane)
    discards = header.number("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames", default=1)
    flyback = header.number("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames") if discards else 0
    volume = header.number("hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume")
    if header.number("hStackManager.numFramesPerVolume") > planes:
        return replace(stack, doubt="it holds several frames of each plane in every volume")
    cycle = replace(stack.cycle, planes=planes, flyback_planes=int(max(flyback, volume - planes)))
    if not is_fast:  # the stage moves between frames, for a time that is not recorded
        return replace(stack, cycle=cycle, scan_rate_hz=None)
    return replace(stack, cycle=cycle, frame_rate_hz=positive(header.number("hRoiManager.scanVolumeRate")))


def _as_slow_stack(stack: Stack, planes: int, per_plane: int) -> Stack:
    """All of one plane's frames come before the next plane's."""
    table = stack.array.table
    channels = stack.cycle.channels or 1
    if table.size != planes * per_plane * channels:
        return replace(
            stack, doubt=f"its header describes {planes} planes of {per_plane} frames, unlike its pages"
        )
    array = replace(stack.array, table=table.reshape(planes, -1))
    return replace(stack, array=array, axes="Z" + stack.axes)


def _pixel_size(header: Header, pages: TiffPages) -> float | None:
    """From the field's corners, unless the pages are cropped or hold several fields."""
    corners_um = header.numbers("hRoiManager.imagingFovUm")  # x and y of each of four
    width = header.number("hRoiManager.pixelsPerLine")
    if len(corners_um) != 8 or width != pages.kind.shape[-1] or header.number("hRoiManager.mroiEnable"):
        return None
    left_x, left_y, right_x, right_y = corners_um[:4]
    return positive(np.hypot(right_x - left_x, right_y - left_y) / width)
