"""AVI, M4V, MP4 and MOV movies, through PyAV. Colours become one grey channel."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.movies.stack import PagedArray, Stack, Stamps, blaming, damaged, import_extra

LOSSY_WARNING = "It is compressed with loss."


@dataclass(frozen=True)
class _Video:
    """`times` are the frames' time stamps, in the order shown."""

    av: Any
    path: Path
    times: list[int]
    pixel_format: str

    def read(self, numbers: np.ndarray) -> np.ndarray:
        first = int(numbers.min())
        wanted = set(numbers.tolist())
        with blaming(self.path):
            pages = self._decode(first, wanted, seek=True) if first else {}
            pages = pages or self._decode(0, wanted, seek=False)
        if not pages:
            raise damaged(self.path, f"it cannot be decoded as far as frame {numbers.max() + 1}")
        return np.stack([pages[number] for number in numbers.tolist()])

    def _decode(self, first: int, wanted: set[int], *, seek: bool) -> dict[int, np.ndarray]:
        """Decode from frame `first` on; nothing if a seek meets other time stamps than expected."""
        pages = {}
        with _open(self.av, self.path) as container:
            frames = self._seek(container, first) if seek else container.decode(video=0)
            for number, frame in enumerate(islice(frames, max(wanted) + 1 - first), first):
                if frame.is_corrupt or (seek and frame.pts != self.times[number]):
                    return {}
                if number in wanted:
                    pages[number] = frame.to_ndarray(format=self.pixel_format)
        return pages if len(pages) == len(wanted) else {}

    def _seek(self, container: Any, first: int) -> Iterator[Any]:
        stream = container.streams.video[0]
        if container.format.name == "avi" and stream.codec_context.has_b_frames:
            return iter(())  # AVI stamps its frames in the order stored, not the order shown
        container.seek(self.times[first], stream=stream)
        return (
            frame for frame in container.decode(stream) if frame.pts is None or frame.pts >= self.times[first]
        )


def open_stack(files: tuple[Path, ...], dataset: str | None) -> Stack:
    """Open the first video stream. Its packets are counted, since headers are often wrong."""
    path = files[0]
    av = import_extra("av", "video", path)
    with blaming(path), _open(av, path) as container:
        if not container.streams.video:
            raise TrialError(f"{path} holds no video. Leave it out of the input.")
        stream = container.streams.video[0]
        times = _list_times(path, container, stream)
        times_s = np.array(times) * float(stream.time_base)
        codec = stream.codec_context.codec
        grey = _grey_format(stream.format)
        warnings = (LOSSY_WARNING,) if codec.lossy else ()
    video = _Video(av, path, times, grey)
    first = video.read(np.array([0]))[0]
    array = PagedArray.of_images((len(times), *first.shape), 2, first.dtype, video.read)
    stamps = Stamps.along_time(times_s, "TYX")
    return Stack("video", (path,), array, "TYX", warnings=warnings, stamps=stamps, may_be_playback=True)


def _grey_format(stored: Any) -> str:
    """The name of the grey pixel format that keeps the stored one's depth."""
    if stored.name.startswith("gray"):
        return stored.name
    bits = max(component.bits for component in stored.components)
    return "gray16le" if bits > 8 else "gray"


def _open(av: Any, path: Path) -> Any:
    # By its content, a file could pass for a playlist that names other files.
    return av.open(str(path.absolute()), options={"format_whitelist": "avi,mov,m4v"})


def _list_times(path: Path, container: Any, stream: Any) -> list[int]:
    times = []
    count = 0
    for packet in container.demux(stream):
        if packet.is_corrupt:
            raise damaged(path, f"frame {count + 1} is incomplete")
        count += bool(packet.size)
        if packet.size and not packet.is_discard:
            times.append(packet.dts if packet.pts is None else packet.pts)
    # AVI's header also counts the empty frames that fill gaps in time.
    reached = max(count, times[-1] + 1 if times and container.format.name == "avi" else 0)
    if not times or reached < stream.frames:
        raise damaged(path, f"it holds {count} of its {stream.frames} frames")
    return sorted(times)
