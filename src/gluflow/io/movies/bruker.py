"""Bruker's Prairie View: TIFFs whose cycles, channels, planes and times its own XML file lists."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import groupby
from pathlib import Path, PureWindowsPath
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.movies import ome_tiff
from gluflow.io.movies.stack import Cycle, Stack, Stamps, damaged, date_of, line_scan, number_of, positive
from gluflow.io.movies.tiff_file import open_tiff
from gluflow.io.movies.tiff_pages import TiffPages, TiffParts

_FILE_NAME = re.compile(r"(.+)_Cycle[0-9]+_.*Ch.*\.tiff?", re.IGNORECASE)
_DATE_LAYOUTS = ("%m/%d/%Y %I:%M:%S %p", "%m/%d/%Y %H:%M:%S")
_LINE_SCAN = "a line scan, not a movie"


class _Frame(NamedTuple):
    pages: dict[int, tuple[str, int]]  # each channel's file, and its page there from 0
    relative_s: float  # by the scanner's clock, which may start anew in each cycle
    absolute_s: float  # from the start of the whole series
    depth_um: float


class _Cycle(NamedTuple):
    kind: str
    frames: list[_Frame]
    is_reversed: bool


@dataclass(frozen=True)
class _Series:
    """The cycles that make one recording."""

    cycles: list[_Cycle]

    @property
    def has_planes(self) -> bool:
        return "zseries" in self.cycles[0].kind

    @property
    def names(self) -> set[str]:
        return {name for cycle in self.cycles for frame in cycle.frames for name, _ in frame.pages.values()}

    @property
    def why_no_movie(self) -> str:
        first = self.cycles[0]
        if re.search("line ?scan|point ?scan", first.kind):
            return _LINE_SCAN
        if len(self.cycles) > 1 or (len(first.frames) > 1 and not self.has_planes):
            return ""
        return "a z-stack, not a movie" if self.has_planes else "a single image, not a movie"


@dataclass(frozen=True)
class _Scan:
    series_of_file: dict[str, _Series]
    pixel_size_um: float | None
    frame_period_s: float | None
    started: datetime | None


def group_series(files: Sequence[Path]) -> tuple[dict[tuple[Path, ...], str], list[Path]]:
    """Join one folder's files by what Prairie View's XML lists.

    Returns
    -------
    groups
        Each recording's files, and why it is no movie, or "".
    others
        The files that no such XML lists.
    """
    by_stem = defaultdict(list)
    for path in files:
        by_stem[_xml_of(path)].append(path)
    groups: dict[tuple[Path, ...], str] = {}
    for xml, candidates in by_stem.items():
        try:
            scan = _read_scan(xml)
        except TrialError:  # reported once, when the recording is opened
            groups[tuple(candidates)] = ""
            continue
        members = defaultdict(list)
        for path in candidates:
            if scan and path.name in scan.series_of_file:
                members[id(scan.series_of_file[path.name])].append(path)
        for paths in members.values():
            assert scan
            groups[tuple(paths)] = scan.series_of_file[paths[0].name].why_no_movie
    grouped = {path for group in groups for path in group}
    return groups, [path for path in files if path not in grouped]


def open_series(path: Path) -> Stack | None:
    """Open the recording that a file is part of; None if no XML of Prairie View lists it."""
    xml = _xml_of(path)
    scan = _read_scan(xml)
    if xml is None or scan is None or path.name not in scan.series_of_file:
        return None
    series = scan.series_of_file[path.name]
    if series.why_no_movie == _LINE_SCAN:
        raise line_scan(path)
    cycles, warnings = _drop_unfinished(xml, series)
    frames = [frame for cycle in cycles for frame in cycle.frames]
    channels, notes = _find_channels(xml, frames)
    shape = (-1, len(cycles[0].frames) if series.has_planes else 1, len(channels))

    pages = [frame.pages[channel] for frame in frames for channel in channels]
    part_of_name = {name: part for part, name in enumerate(dict.fromkeys(name for name, _ in pages))}
    files = [xml.with_name(name) for name in part_of_name]
    with open_tiff(files[0]) as file:
        model = TiffPages(file)
    parts = TiffParts(files, model)
    part_table = np.reshape([part_of_name[name] for name, _ in pages], shape)
    numbers = np.reshape([number for _, number in pages], shape)
    parts.require_all(part_table, numbers)

    times_s = _read_times(cycles).reshape(*shape[:2], *[1] * (1 + len(model.kind.shape)))
    depths_um = [frame.depth_um for frame in cycles[0].frames]
    has_stamps = np.isfinite(times_s).all()
    began_s = np.nan_to_num(frames[0].absolute_s)
    # The period is that of the scan. It leaves out averaging and waits, so it is only a last resort.
    period_s = scan.frame_period_s if len(cycles) == 1 and not has_stamps else None
    return Stack(
        "Bruker TIFF",
        (*files, xml),
        parts.array(part_table, numbers),
        "TZC" + model.kind.axes,
        Cycle(channels=1),
        frame_rate_hz=period_s and 1 / period_s,
        pixel_size_um=scan.pixel_size_um or ome_tiff.read_pixel_size(files[0]),
        warnings=warnings,
        notes=notes,
        companion=xml,
        own_facts=() if scan.pixel_size_um else ("pixel_size",),
        depths_um=depths_um if np.isfinite(depths_um).all() else None,
        stamps=Stamps(times_s),
        started=scan.started and scan.started + timedelta(seconds=began_s),
    )


def _drop_unfinished(xml: Path, series: _Series) -> tuple[list[_Cycle], tuple[str, ...]]:
    cycles = series.cycles
    n_frames = len(cycles[0].frames)
    if any(len(cycle.frames) != n_frames for cycle in cycles[:-1]) or len(cycles[-1].frames) > n_frames:
        raise TrialError(f"{xml} lists volumes with different numbers of planes. Export one kind as TIFF.")
    if len(cycles[-1].frames) < n_frames:
        return cycles[:-1], ("The last volume is unfinished, and is left out.",)
    return cycles, ()


def _find_channels(xml: Path, frames: list[_Frame]) -> tuple[list[int], tuple[str, ...]]:
    """The channels whose files are there. Labs delete those that they did not use."""
    listed = sorted(frames[0].pages)
    if any(sorted(frame.pages) != listed for frame in frames):
        raise TrialError(f"{xml} lists different channels for different frames. Export one as TIFF.")
    present = {path.name for path in xml.parent.iterdir()}
    kept = [channel for channel in listed if any(frame.pages[channel][0] in present for frame in frames)]
    for name in (frame.pages[channel][0] for frame in frames for channel in kept):
        if name not in present:
            raise TrialError(
                f"{xml.with_name(name)} is missing, but {xml.name} lists it. Copy the whole recording."
            )
    absent = ", ".join(f"Ch{channel}" for channel in listed if channel not in kept)
    note = f"The files of {absent} are absent, so channel 1 is Prairie View's Ch{kept[0]}."
    return kept, (note,) if absent else ()


def _read_times(cycles: list[_Cycle]) -> np.ndarray:
    """Use the scanner's clock. Where that starts anew in each cycle, the series' clock places the cycles."""
    relative_s = np.array([[frame.relative_s for frame in cycle.frames] for cycle in cycles])
    absolute_s = np.array([[frame.absolute_s for frame in cycle.frames] for cycle in cycles])
    starts_s = relative_s.min(axis=1, keepdims=True)
    if (starts_s[1:, 0] > relative_s[:-1].max(axis=1)).all():
        return relative_s
    return relative_s - starts_s + absolute_s.min(axis=1, keepdims=True)


# The XML file


def _xml_of(path: Path) -> Path | None:
    named = _FILE_NAME.fullmatch(path.name)
    return path.with_name(f"{named[1]}.xml") if named else None


def _read_scan(xml: Path | None) -> _Scan | None:
    if xml is None or not xml.is_file():
        return None
    status = xml.stat()
    return _parse_scan(xml, (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=2)  # every cycle of a series is a recording that asks for the same file
def _parse_scan(xml: Path, version: tuple[int, int]) -> _Scan | None:
    """Read frame by frame, since an hour's recording makes 100 MB of XML."""
    cycles: list[_Cycle] = []
    frames = []
    state: dict[str, Element] = {}  # the first value of each setting
    try:
        for _, element in ElementTree.iterparse(xml):
            if element.tag in ("PVStateValue", "Key"):  # the latter before version 5.2
                state.setdefault(element.get("key", ""), element)
            elif element.tag == "Frame":
                frames.append(_parse_frame(element, state))
                element.clear()
            elif element.tag == "Sequence":
                if frames := [frame for frame in frames if frame.pages]:
                    cycles.append(_parse_cycle(element, frames, cycles))
                frames = []
    except (ElementTree.ParseError, ValueError) as error:
        raise damaged(xml, f"its XML cannot be read ({error})") from error
    if element.tag != "PVScan":
        return None
    dates = (date_of(element.get("date"), layout) for layout in _DATE_LAYOUTS)
    return _Scan(
        {name: series for series in _join_cycles(cycles) for name in series.names},
        _setting(state, "micronsPerPixel", "IndexedValue[@index='XAxis']")
        or _setting(state, "micronsPerPixel_XAxis"),
        _setting(state, "framePeriod"),
        next(filter(None, dates), None),
    )


def _parse_cycle(sequence: Element, frames: list[_Frame], earlier: list[_Cycle]) -> _Cycle:
    """A bidirectional z-scan takes every second volume from the bottom up."""
    kind = sequence.get("type", "").lower()
    follows_downstroke = bool(earlier) and earlier[-1].kind == kind and not earlier[-1].is_reversed
    is_reversed = sequence.get("bidirectionalZ") == "True" and "zseries" in kind and follows_downstroke
    return _Cycle(kind, frames[::-1] if is_reversed else frames, is_reversed)


def _setting(state: dict[str, Element], key: str, within: str = ".") -> float | None:
    element = state[key].find(within) if key in state else None
    return None if element is None else positive(element.get("value"))


def _parse_frame(frame: Element, state: dict[str, Element]) -> _Frame:
    pages = {
        int(file.get("channel", 1)): (
            _base_name(file.get("filename", "")),
            max(1, int(file.get("page", 1))) - 1,
        )
        for file in frame.iterfind("File")
        if file.get("filename")
    }
    # A frame lists only the settings that differ from the series'. Focus motor and piezo add up.
    position = frame.find("PVStateShard/PVStateValue[@key='positionCurrent']")
    position = state.get("positionCurrent") if position is None else position
    devices = [] if position is None else position.findall("SubindexedValues[@index='ZAxis']/SubindexedValue")
    depth_um = sum(float(device.get("value", "nan")) for device in devices) if devices else np.nan
    return _Frame(pages, number_of(frame.get("relativeTime")), number_of(frame.get("absoluteTime")), depth_um)


def _base_name(name: str) -> str:
    return PureWindowsPath(name).name if "\\" in name or "/" in name else name


def _join_cycles(cycles: list[_Cycle]) -> list[_Series]:
    """A cycle is a recording of its own, unless it is one time point: a volume or a single frame."""

    def recording_of(cycle: _Cycle) -> str | int:
        is_time_point = "zseries" in cycle.kind or len(cycle.frames) == 1
        return cycle.kind if is_time_point else id(cycle)

    return [_Series(list(group)) for _, group in groupby(cycles, recording_of)]
