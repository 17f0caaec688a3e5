"""`*_Analysis.xml`, which is no XML but `<Name>key</Name>` and `<Val>value</Val>` amid any other text."""

import difflib
import html
import logging
import re
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from gluflow.errors import GluflowError
from gluflow.formats.numerals import parse_number
from gluflow.formats.text import read_text
from gluflow.settings.synapse_plate import Analysis, Bleaching, Projection

MAX_BYTES = 2**20

# Of two keys with one meaning, the later wins.
_FIELDS = {
    "Frequency (Hz)": "stimulus_hz",
    "Stimulation Frequency (Hz)": "stimulus_hz",
    "Partial Frequency (Hz)": "partial_hz",
    "Partial Stimulation Frequency (Hz)": "partial_hz",
    "Delay Time (ms)": "delay_ms",
    "Partial Delay Time (ms)": "partial_delay_ms",
    "Pulse count": "pulses",
    "Partial Pulse count": "partial_pulses",
    "duty Cycle (frames)": "window_frames",
    "Partial Duty Cycle (frames)": "partial_window_frames",
    "Frame Selection": "frames",
    "Mask Creation Time Projection": "projection",
    "Eigenvalue Number": "singular_vector",
    "Photo Bleaching": "bleaching",
    "Number Average Samples": "baseline_frames",
    "Reuse Mask": "reuse_mask",
    "Cell Body Type": "cell_bodies",
    "Write SVD": "store_low_rank",
    "Skip Movie": "skip",
    "Reload Movie": "reload",
    "Fast Load": "fast_load",
    "Analysis Type": "kind",
    "Matlab Pre-Commands": "command",
    "Matlab Post-Commands": "command",
    "Camera Exposure Time (s)": "exposure_s",
}
_SWITCH = {"0": False, "1": True, "false": False, "true": True, "no": False, "yes": True}
_CHOICES: dict[str, dict[str, Any]] = {
    "bleaching": {name: name for name in get_args(Bleaching)},
    "projection": {name: name for name in get_args(Projection)},
    # S3T's tool offers the last two, so spelled, and then treats them as the default.
    "kind": {
        "Minis": "minis",
        **dict.fromkeys(("0", "Default", "Default 0", "Stimulated", "Spontanious"), ""),
    },
    "cell_bodies": _SWITCH | {"Synapse": False, "cell Body": True},
    **dict.fromkeys(("reuse_mask", "store_low_rank", "skip", "reload", "fast_load"), _SWITCH),
}
_MINIS = {
    "projection": "minis",
    "bleaching": "auto2expInt",
    "reuse_mask": False,
    "cell_bodies": False,
} | dict.fromkeys((name for name in Analysis.model_fields if re.search("_hz|_ms|pulses|window", name)), 0)

log = logging.getLogger(__name__)


def read_analysis_file(path: Path) -> dict[str, Any]:
    """Return the fields of a `Recipe` that the file gives."""
    typed = _read_pairs(path)
    if not typed.keys() - {"Camera Exposure Time (s)"}:
        raise GluflowError(
            f"{path} holds no setting, such as <Name>Pulse count</Name><Val>1</Val>. Copy a working one."
        )
    values: dict[str, Any] = {}
    for key, field in _FIELDS.items():
        if typed.get(key) and field == "command":
            log.warning("%s: the MATLAB code in %r is never run.", path, key)
        elif typed.get(key):
            values[field] = _convert(path, key, field, typed[key])
    if exposure_s := values.pop("exposure_s", None):
        values["frame_rate_hz"] = 1 / exposure_s
    return values | (_MINIS if values.pop("kind", "") else {})


def _squeezed(key: str) -> str:
    return re.sub(r"\s", "", key).casefold()


def _read_pairs(path: Path) -> dict[str, str]:
    text = re.sub(r"(?s)<!--.*?(-->|$)", "", read_text(path, max_bytes=MAX_BYTES))
    keys = {_squeezed(key): key for key in _FIELDS}
    unknown: list[str] = []
    typed: dict[str, str] = {}
    for entry in re.split(r"(?i)<\s*name\s*>", text)[1:]:
        name = entry.partition("<")[0].strip()
        value = re.match(r"(?is)[^<]*<\s*/\s*name\s*>.*?<\s*val\s*>(.*?)<\s*/\s*val\s*>", entry[:10_000])
        if key := keys.get(_squeezed(name)):
            if not value and not re.search(r"(?i)<val\s*/>", entry):
                raise GluflowError(f"{path}: {key!r} lacks its </Name> or its <Val>…</Val>. Complete it.")
            typed.setdefault(key, html.unescape(value[1]).strip() if value else "")
        elif len(unknown) < 10:
            close = difflib.get_close_matches(_squeezed(name[:100]), keys, n=1)
            unknown.append(f"{name[:100]!r}" + (f" (is {keys[close[0]]!r} meant?)" if close else ""))
    if unknown:
        log.warning("%s: these are no settings, and are ignored: %s.", path, ", ".join(unknown))
    if line := re.search(r"(?i)camera\s*exposure\s*time\s*\(s\)[ \t]*[-–:=][ \t]*([^<\n]*)", text):
        typed.setdefault("Camera Exposure Time (s)", line[1].strip())
    return typed


def _convert(path: Path, key: str, field: str, text: str) -> Any:
    try:
        if field in _CHOICES:
            choices = {name.casefold(): value for name, value in _CHOICES[field].items()}
            if (word := re.sub(r"(?<=^[01])[.,]0*$", "", text.casefold())) not in choices:
                raise ValueError(f"is none of {', '.join(_CHOICES[field])}")
            return choices[word]
        value = text if field == "frames" else parse_number(text, None if "," in text else ".")
        if field != "exposure_s":
            return getattr(Analysis.model_validate({field: value}), field)
        if not 1e-5 <= float(value) < 1e5:
            raise ValueError("is no time in seconds")
        return value
    except ValueError as error:
        why = error.errors()[0]["msg"].removeprefix("Input ") if isinstance(error, ValidationError) else error
        raise GluflowError(f"{path}: {key!r} is {text[:60]!r}, which {why}. Correct it.") from None
