"""ScanImage TIFFs, from version 3.8 on."""

import glob
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from operator import attrgetter
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError, TrialError
from gluflow.io.movies import mroi
from gluflow.io.movies.stack import Cycle, Stack, Stamps, damaged, date_of, evenly_spaced, line_scan, positive
from gluflow.io.movies.tiff_file import Directory, Tag, TiffFile, open_tiff
from gluflow.io.movies.tiff_pages import TiffPages, TiffParts

# The stem, the acquisition's number, and the file's number within the acquisition.
PART_NAME = re.compile(r"(.*_[0-9]{3,})_([0-9]{3,})\.tiff?", re.IGNORECASE)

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

    @property
    def time_s(self) -> float:
        """A page's time stamp, or NaN."""
        return self.number("frameTimestamps_sec", "Frame Timestamp(s)", default=np.nan)


@dataclass(frozen=True)
class _PageHeaders:
    """What each page says of its frame. Pages count on from file to file."""

    files: Sequence[TiffPages]

    def visit(self, numbers: np.ndarray) -> Iterator[tuple[int, Header]]:
        """Yield each wanted page's place among `numbers`, and its header."""
        first = 0
        for pages in self.files:
            rows = np.flatnonzero((first <= numbers) & (numbers < first + pages.count))
            if rows.size:
                with open_tiff(pages.path) as file:
                    for row in rows.tolist():
                        yield row, Header(pages.description(file, int(numbers[row]) - first))
            first += pages.count

    def read(self, numbers: np.ndarray, fact: Callable[[Header], float]) -> np.ndarray:
        """One number from each of some pages."""
        values = np.empty(len(numbers))
        for row, page in self.visit(numbers):
            values[row] = fact(page)
        return values

    def read_triggers(self, zero_s: float) -> dict[str, np.ndarray]:
        """Each trigger's times. All the channels of a frame list them."""
        times_s: dict[str, list[float]] = defaultdict(list)
        for _, page in self.visit(np.arange(sum(pages.count for pages in self.files))):
            for name, listed in _AUX_TRIGGER.findall(page.text):
                times_s[name] += map(float, _NUMBER.findall(listed))
            marker_s = page.number("nextFileMarkerTimestamps_sec", default=_NO_TRIGGER_S)
            if marker_s != _NO_TRIGGER_S:
                times_s["nextFileMarker"].append(marker_s)
        return {name: np.unique(listed) - zero_s for name, listed in times_s.items() if listed}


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
    if _is_line_scan(header):
        raise line_scan(file.path)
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
    headers = _PageHeaders([parts.pages(part) for part in range(len(files))])
    positions = _read_positions(headers, channels, header.averaged, (first_page.frame, last_page.frame))
    stated_hz = positive(header.number("hRoiManager.scanFrameRate", "scanFrameRate", "acq.frameRate"))
    has_stamps = last_page.time_s > first_page.time_s
    keys = np.arange(sum(counts)).reshape(-1, *[1] * len(pages.kind.shape))

    warnings = _warn_of_late_start(files[0], first_page.frame, header.averaged)
    if positions is not None and not has_stamps and (n_dropped := np.sum(np.diff(positions) - 1)):
        warnings.append(f"The frame numbers show that {n_dropped} frame(s) were dropped.")
    stack = Stack(
        "ScanImage TIFF",
        files,
        array,
        "T" + pages.kind.axes,
        Cycle(channels, positions=positions),
        scan_rate_hz=stated_hz and stated_hz / header.averaged,
        pixel_size_um=_pixel_size(header, pages),
        warnings=tuple(warnings),
        stamps=Stamps(keys, partial(headers.read, fact=attrgetter("time_s"))) if has_stamps else None,
        started=_started(first_page),
        trigger_times_s=partial(headers.read_triggers, first_page.time_s) if has_stamps else None,
    )
    stack = _add_planes(stack, header)
    if header.number("hRoiManager.mroiEnable"):
        return _add_fields(stack, header, file.text(pages.first.directory, Tag.ARTIST))
    return stack


def _is_line_scan(header: Header) -> bool:
    """Either the mode for it, or a frame scan whose slow mirror stands still."""
    if header.value("hRoiManager.scanType") == "'line'" or header.number("acq.linescan"):
        return True
    is_still = header.number("scanAngleMultiplierSlow", default=1) == 0
    return is_still and not header.number("hRoiManager.mroiEnable")


def _read_positions(
    headers: _PageHeaders, channels: int, step: float, ends: tuple[int, int]
) -> np.ndarray | None:
    """Each saved frame's place in the acquisition. Every page is read only if the ends show a loss."""
    n_pages = sum(pages.count for pages in headers.files)
    first, last = ((frame - 1) // int(step) for frame in ends)
    if first < 0 or n_pages % channels or last - first < n_pages // channels - 1:
        return None  # the pages have no numbers, or their count starts anew in each plane
    if last - first == n_pages // channels - 1:
        return np.arange(first, last + 1)
    numbers = headers.read(np.arange(n_pages), attrgetter("frame")).astype(int).reshape(-1, channels)
    if (numbers != numbers[:, :1]).any():
        raise damaged(headers.files[0].path, "some of its frames lack a channel")
    positions = (numbers[:, 0] - 1) // int(step)
    return positions if (np.diff(positions) > 0).all() else None


def _add_fields(stack: Stack, header: Header, roi_text: str) -> Stack:
    """Say where the fields of an mROI scan lie in its pages."""
    planes = stack.cycle.planes or 1
    depths_um = stack.depths_um or header.numbers("hStackManager.zs")[:1]
    line_rate_hz = header.number("hRoiManager.scanFrameRate") * stack.array.shape[-2]  # but for the flyback
    scan = mroi.Scan(
        stack.array.shape[-2:],
        depths_um if len(depths_um) == planes else [0] * planes,
        header.number("hRoiManager.linePeriod", default=line_rate_hz and 1 / line_rate_hz),
        header.number("hScan2D.flytoTimePerScanfield"),
        bool(header.number("hScan2D.bidirectional")),
        header.number("objectiveResolution"),
    )
    if fields := mroi.read_fields(roi_text, scan):
        sizes_um = {field.pixel_size_um for field in fields}
        return replace(
            stack, fields=tuple(fields), pixel_size_um=sizes_um.pop() if len(sizes_um) == 1 else None
        )
    fields = [] if roi_text else mroi.guess_fields(int(header.number("hRoiManager.linesPerFrame")), scan)
    if fields:
        note = f"Its list of mROI fields is missing. Each is taken to have {fields[0].height} lines."
        return replace(stack, fields=tuple(fields), notes=(note,))
    warning = (
        "It is an mROI scan whose fields cannot be told apart. They are analysed as if they moved as one."
    )
    return replace(stack, warnings=(*stack.warnings, warning))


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


def _started(first: Header) -> datetime | None:
    """The acquisitions of one loop share their epoch, and their time stamps run on from it."""
    if text := first.value("internal.triggerTimeString"):  # version 3
        return date_of(text.strip("' "), "%m/%d/%Y %H:%M:%S.%f")
    try:
        year, month, day, hour, minute, seconds = first.numbers("epoch")
        elapsed = timedelta(hours=hour, minutes=minute, seconds=seconds + first.time_s)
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
    if planes == 1:
        return stack
    depths_um = header.numbers("hStackManager.zs")  # some versions list a depth for each repeat
    if len(depths_um) < planes:
        step_um = header.number("stackZStepSize", "acq.zStepSize")
        depths_um = evenly_spaced(planes, step_um) or []
    stack = replace(stack, depths_um=depths_um[:: max(1, len(depths_um) // planes)])
    return _add_fast_planes(stack, header, planes) if is_fast else _add_slow_planes(stack, header, planes)


def _add_slow_planes(stack: Stack, header: Header, planes: int) -> Stack:
    """All of one plane's frames come before the next plane's. The stage takes an unrecorded time to move."""
    scanned = header.number("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
    repeats = max(1, int(scanned / header.averaged))
    cycle = replace(stack.cycle, planes=planes, repeats=repeats)
    if repeats == 1:
        return replace(stack, cycle=cycle, scan_rate_hz=None)
    return replace(stack, cycle=cycle, frame_rate_hz=stack.scan_rate_hz)


def _add_fast_planes(stack: Stack, header: Header, planes: int) -> Stack:
    scanned = max(
        1, int(header.number("hStackManager.numFramesPerVolume")) // planes
    )  # of a plane in a volume
    discards = header.number("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames", default=1)
    flyback = header.number("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames") if discards else 0
    volume = header.number("hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume")
    flyback = max(flyback, volume - planes * scanned)
    averaged = header.averaged if scanned > 1 else 1
    if scanned % averaged or flyback % averaged:
        raise GluflowError(
            f"{stack.files[0]} averages {averaged:g} frames at a time, but has {scanned} frames "
            f"a plane and {flyback:g} flyback frame(s), so its planes may be mixed. Leave it out."
        )
    repeats = int(scanned / averaged)
    cycle = replace(stack.cycle, planes=planes, flyback_planes=int(flyback / averaged), repeats=repeats)
    return replace(
        stack, cycle=cycle, frame_rate_hz=positive(header.number("hRoiManager.scanVolumeRate") * repeats)
    )


def _pixel_size(header: Header, pages: TiffPages) -> float | None:
    """From the field's corners, unless the pages are cropped or hold several fields."""
    corners_um = header.numbers("hRoiManager.imagingFovUm")  # x and y of each of four
    width = header.number("hRoiManager.pixelsPerLine")
    if len(corners_um) != 8 or width != pages.kind.shape[-1] or header.number("hRoiManager.mroiEnable"):
        return None
    left_x, left_y, right_x, right_y = corners_um[:4]
    return positive(np.hypot(right_x - left_x, right_y - left_y) / width)
