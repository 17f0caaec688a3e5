"""Which module reads which file, and what to do with the formats that none reads."""

import re
from pathlib import Path

# The module of this package that reads each extension. It is imported only when needed.
READERS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".stk"), "tiff"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nwb", ".mesc"), "hdf5"),
    ".zarr": "zarr_store",
    ".raw": "thorimage",
    ".sbx": "scanbox",
    **dict.fromkeys((".czi", ".nd2", ".lif", ".vsi"), "vendors"),
    **dict.fromkeys((".avi", ".m4v", ".mp4", ".mov"), "video"),
}
THORIMAGE_SETTINGS = "Experiment.xml"

_THORIMAGE_SIDE_FILE = re.compile("mask|dflim|photons", re.IGNORECASE)  # also saved as .raw
_BIO_FORMATS = {
    "Olympus": (".oir", ".oib", ".oif"),
    "Hamamatsu": (".dcimg", ".cxd", ".his"),
    "Zeiss": (".lsm", ".zvi"),
    "Leica": (".lei", ".lof", ".xlef"),
    "Imaris": (".ims",),
    "SlideBook": (".sld", ".sldy"),
    "Andor": (".sif",),
    "DeltaVision": (".dv", ".r3d"),
    "Princeton Instruments": (".spe",),
    "Becker & Hickl": (".sdt",),
    "Bio-Rad": (".pic",),
    "Image Cytometry Standard": (".ics",),
    "MRC": (".mrc",),
    "NIfTI": (".nii", ".nii.gz"),
    "NRRD": (".nrrd",),
    "DICOM": (".dcm",),
}
# By the end of a file's name.
_UNREAD = {
    **{
        ending: f"gluflow does not read {maker} {ending} files. Open it in Fiji with Bio-Formats, "
        "and export it as OME-TIFF"
        for maker, endings in _BIO_FORMATS.items()
        for ending in endings
    },
    **{
        ending: f"gluflow does not read {maker} {ending} files. Export it as TIFF from {maker}'s software"
        for ending, maker in {
            ".isxd": "Inscopix",
            ".mes": "Femtonics",
            ".doric": "Doric",
            ".mdf": "Sutter",
            ".poir": "Olympus",
            ".ptu": "PicoQuant",
            ".seq": "NorPix",
            ".tsm": "SciMeasure",
        }.items()
    },
    **{
        ending: f"gluflow does not read {ending} videos. Convert it with: ffmpeg -i VIDEO -c:v ffv1 VIDEO.avi"
        for ending in (".mkv", ".wmv", ".mpg", ".webm", ".mj2")
    },
    ".pmt.dat": "it is a line scan from ScanImage, not a movie",
    ".sbx": "Scanbox's .mat file of the same name is missing. Copy it beside the .sbx file",
}


def reader_of(path: Path) -> str | None:
    """The module that reads a file or Zarr folder; None if it is no movie, or lacks what describes it."""
    if path.is_dir():
        is_zarr = any((path / mark).exists() for mark in ("zarr.json", ".zgroup", ".zarray"))
        return "zarr_store" if is_zarr else None
    reader = READERS.get(path.suffix.lower())
    if reader == "thorimage":
        is_described = path.with_name(THORIMAGE_SETTINGS).is_file()
        return reader if is_described and not _THORIMAGE_SIDE_FILE.search(path.name) else None
    if reader == "scanbox" and not path.with_suffix(".mat").is_file():
        return None
    return reader


def why_unread(path: Path) -> str:
    """For a recording that no reader takes, what it is and how to make it readable; else ""."""
    name = path.name.lower()
    if re.fullmatch("cycle_[0-9]+_rawdata_[0-9]+", name):
        return "it is Bruker's raw stream. Convert it with Prairie View's Image-Block Ripping Utility"
    if name.endswith(".raw") and not _THORIMAGE_SIDE_FILE.search(name):
        return (
            f"raw pixels do not tell their layout. If ThorImage saved them, copy its {THORIMAGE_SETTINGS} "
            "beside them. Otherwise import them in Fiji, and save them as TIFF"
        )
    return next((reason for ending, reason in _UNREAD.items() if name.endswith(ending)), "")
