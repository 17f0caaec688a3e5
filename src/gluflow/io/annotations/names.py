"""What labels and file names say about an ROI: its role, its movie and its imaging path."""

import re
from collections.abc import Iterable
from pathlib import Path

from gluflow.rois.roi import ROLES, Role

_ROLE_WORDS: dict[str, Role] = {role: role for role in ROLES} | {
    **dict.fromkeys(("exclude", "excluded", "exclusions"), "exclusion"),
    **dict.fromkeys(("bg", "bkg", "backgrounds"), "background"),
    **dict.fromkeys(("somas", "somata"), "soma"),
    "territories": "territory",
    "stim": "stimulus",
}
# Words of a file's name that say nothing of its role.
_FILLERS = {"roi", "rois", "roiset", "set", "mask", "masks", "labels", "annotations", "all", "site"}
_PATH = re.compile(r"(?<![a-z])(?:path[ _-]?([1-9][0-9]{0,2})|dmd[ _-]?([12]))(?![0-9])", re.IGNORECASE)


MAX_ROIS = 20_000  # in one file; more suggest that it is the wrong file


def role_of_label(label: str) -> Role:
    """The role that a label's first word names. As in GIAnT, "soma" counts anywhere."""
    if "soma" in label.casefold():
        return "soma"
    words = re.findall("[a-z]+", label.casefold())
    return _ROLE_WORDS.get(words[0], "roi") if words else "roi"


def role_of_file(stem: str) -> Role:
    """The role of `background.zip` or `movie1_exclusion_rois.zip`: the last word that says anything."""
    words = [word for word in _words(_PATH.sub("", stem)) if word not in _FILLERS]
    return _ROLE_WORDS.get(words[-1], "roi") if words else "roi"


def is_generic(stem: str) -> bool:
    """Whether a file's name, such as `RoiSet` or `background`, cannot be that of a movie."""
    stem = re.sub(r"\(\d+\)$", "", _PATH.sub("", stem))  # browsers number repeated downloads
    return all(word in _FILLERS or word in _ROLE_WORDS for word in _words(stem))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold())


def path_of_file(stem: str) -> int | None:
    """The imaging path of `soma_Path2.zip` or `DMD1.roi`."""
    return int(match[1] or match[2]) if (match := _PATH.search(stem)) else None


def is_named_after_dmd(file: Path) -> bool:
    """Whether an ROI file takes its imaging path from `DMD1` or `DMD2`, in its name or its folder's."""
    match = _PATH.search(file.stem) or _PATH.search(file.parent.name)
    return bool(match and match[2]) and file.suffix.lower() not in (".json", ".h5", ".hdf5")


def movie_in(text: str, names: Iterable[str]) -> str:
    """The longest of the names that stands in the text as whole words, or ""."""
    text = text.casefold()
    held = [name for name in names if name and name.casefold() in text]
    whole = [name for name in held if re.search(rf"(?<![^\W_]){re.escape(name.casefold())}(?![^\W_])", text)]
    return max(whole, key=len, default="")


def without_movie(stem: str, name: str) -> str:
    """A file's stem without the movie's name, which may itself end in a role's word."""
    return stem.casefold().replace(name.casefold(), " ") if name else stem
