"""GIAnT's parameters, from JSON or from its HDF5 files, as gluflow settings."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gluflow.config.parsing import merge, tidy, validate
from gluflow.errors import GluflowError
from gluflow.io.text import read_json, require_file

MAX_JSON_BYTES = 2**22
MAX_DEPTH = 10

_STRUCTS = ("motion_correction/align_params", "source_extraction/analysis_params", "params")


def _same(value: Any) -> Any:
    return value


def _unless_zero(value: Any) -> Any:
    return value or None


# GIAnT's parameter in lower case: our setting, and how the value is converted.
_COUNTERPARTS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "maxshift": ("registration.max_shift_px", _same),
    "removelines": ("acquisition.flyback_lines", _same),
    "ds_time": ("registration.bin_frames", lambda halvings: 2.0**halvings),
    "framerate": ("acquisition.frame_rate_hz", _unless_zero),
    "alignhz": ("slap2.align_rate_hz", _same),
    "analyzehz": ("slap2.analysis_rate_hz", _same),
    "refstacktemplate": ("slap2.reference_stack", _same),
    "isrevolt": ("slap2.revolt", _same),
    "includeintegrationrois": ("slap2.integration_rois", _same),
    "compensateonline": ("slap2.undo_online_shifts", _same),
    "activitychannel": ("extraction.activity_channel", _same),
    "sigma_px": ("extraction.width_px", _same),
    "tau_s": ("extraction.decay_s", _same),
    "tau2_s": ("extraction.second_decay_s", _same),
    "baselinewindow_glu_s": ("extraction.baseline_window_s", _same),
    "photonscale": ("extraction.detector_gain", _same),
}
# Why GIAnT's other parameters have no counterpart.
_REASONS = {
    "nworkers": "use --cores, or the `cluster` settings",
    "overwriteexisting": "outdated results are always redone",
    "savetif": "the binned movie is always TIFF; see `export.registered_movie`",
    "motionthresh": "`registration.censor_threshold` does this job, on another scale",
    "discardinitial_s": "give the frames in `registration.exclude_frames`",
    "baselinewindow_ca_s": "`extraction.baseline_window_s` serves every channel",
    **dict.fromkeys(("isslap2", "microscope"), "the microscope is recognised from the data"),
    **dict.fromkeys(("drawuserrois", "allowannotationgui"), "draw in annotate.html, and set `annotations`"),
    **dict.fromkeys(("clipshift", "alpha"), "each frame is registered on its own"),
    **dict.fromkeys(("intertrialalignment", "alignpatchpx"), "`registration.nonrigid` does this job"),
    **dict.fromkeys(
        ("peakth", "peakmethod", "wmfpeakth", "wmfdip", "wmfdeblendth", "minkineticscore", "minpeakdistance"),
        "sources are accepted by `extraction.false_discovery_rate`",
    ),
    **dict.fromkeys(
        ("dxy", "denoisewindow_s", "vif", "nanthresh", "lambda", "phi", "nmfiter", "minbaseline"),
        "belongs to GIAnT's own fit",
    ),
}


@dataclass
class Conversion:
    """Nested settings, and each parameter that found no place in them, with why."""

    settings: dict[str, Any] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)


def convert_parameters(path: Path) -> Conversion:
    """Turn GIAnT's parameters into gluflow settings.

    Parameters
    ----------
    path
        A struct saved with MATLAB's `jsonencode`, a `trial_table.h5` or an `experiment_summary.h5`.

    Returns
    -------
    Conversion
        The nested settings, and a sentence for each parameter that was left out.

    Examples
    --------
    >>> convert_parameters(Path("params.json")).settings  # {"tau_s": 0.024}
    {'extraction': {'decay_s': 0.024}}
    """
    struct = _read_json(path) if path.suffix.lower() == ".json" else _read_hdf5(path)
    parameters = list(_leaves(struct, path))
    if not parameters:
        raise GluflowError(f"{path} holds no parameters. Name a file that GIAnT has finished with.")
    conversion = Conversion()
    given: dict[str, Any] = {}
    for name, value in parameters:
        if reason := _carry_over(name.lower(), value, given, conversion):
            conversion.left_out.append(f"{name} = {json.dumps(value)[:60]}: {reason}")
    return conversion


def _carry_over(name: str, value: Any, given: dict[str, Any], conversion: Conversion) -> str:
    """Put a parameter among the settings, or say why not."""
    if name == "datadr" and isinstance(value, str):
        conversion.settings["data"] = value
        return ""
    if name not in _COUNTERPARTS:
        return _REASONS.get(name, "not a parameter that gluflow knows")
    setting, change = _COUNTERPARTS[name]
    if value in (None, [], "") or (isinstance(value, float) and math.isnan(value)):
        return ""
    if given.setdefault(name, value) != value:
        return f"also given as {given[name]}, which is used"
    try:
        values = tidy({setting: change(value)}, Path(), "")
        section, leaf = setting.split(".")
        typed = getattr(getattr(validate(values), section), leaf)
    except (GluflowError, TypeError, OverflowError) as error:
        return str(error) if isinstance(error, GluflowError) else f"not a value that `{setting}` can take"
    conversion.settings = merge(conversion.settings, {section: {leaf: typed}})
    return ""


def _leaves(struct: dict[str, Any], path: Path, depth: int = 0) -> Iterator[tuple[str, Any]]:
    if depth > MAX_DEPTH:
        raise GluflowError(f"{path} is nested more than {MAX_DEPTH} levels deep. Is it a parameter file?")
    for name, value in struct.items():
        plain = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(plain, dict):
            yield name, plain[0] if isinstance(plain, list) and len(plain) == 1 else plain
        elif name != "gluflow":
            yield from _leaves(plain, path, depth + 1)


def _read_json(path: Path) -> dict[str, Any]:
    values = read_json(path, max_bytes=MAX_JSON_BYTES, remedy="Write it with MATLAB's jsonencode.")
    if not isinstance(values, dict):
        raise GluflowError(f'{path} should hold one struct, such as {{"tau_s": 0.024}}.')
    return values


def _read_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    from gluflow.io.giant.hdf5 import file_axes, get_scalar, get_struct, open_file

    require_file(path, 2**50)  # any size, as only the parameters are read
    if not h5py.is_hdf5(path):
        return _read_json(path)
    with open_file(path) as file:
        axes = file_axes(file, swapped=False)
        structs = {name: get_struct(file[name], axes) for name in _STRUCTS if name in file}
        folder = get_scalar(file, "datadr")
    return structs | ({"datadr": folder} if folder and structs else {})
