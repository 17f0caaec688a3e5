"""The labels that the analysis understands: a grating's direction, and a pulse's place in its train."""

import re

import numpy as np

from gluflow.assays.glutamate.responses.statistics import spans_circle
from gluflow.assays.glutamate.responses.stimuli import Labels
from gluflow.errors import GluflowError

_ANGLE = re.compile(
    r"(?:stim(?:ulus)?|grating)?(direction|dir|orientation|ori|angle)(?:in)?(deg|degrees?|rad|radians?)?"
)
_PULSE = re.compile(r"pulse(number|no|nr|num|index)?")
_BLANKS = ("", "blank", "none", "null", "nan", "na", "n/a", "-", "gray", "grey")
RADIAN_STEP = np.pi / 24  # angles in radians give themselves away as multiples of this
RADIAN_ROUNDING = 0.01


def take_directions(labels: Labels, source: str, count: int) -> tuple[np.ndarray, list[str]]:
    """Remove the column of angles from the labels. Return them in degrees, NaN for a blank, and any note.

    A column of words, such as left and right, stays an ordinary label.
    """
    matches = {name: match for name in labels if (match := _ANGLE.fullmatch(name.replace("_", "")))}
    for name in sorted(matches, key=lambda name: not matches[name][1].startswith("dir")):
        texts = [text.casefold().removesuffix("°").removesuffix("deg") for text in labels[name]]
        try:
            angles = np.array([np.nan if text in _BLANKS else float(text) for text in texts])
        except ValueError:
            continue
        if len(np.unique(angles[np.isfinite(angles)])) > 1:
            unit = (matches[name][2] or "")[:3] or _guess_unit(angles[np.isfinite(angles)], name, source)
            _refuse_codes(angles, name, source)
            degrees = np.degrees(_unround(angles)) if unit == "rad" else angles
            del labels[name]
            words = "radians" if unit == "rad" else "degrees"
            return degrees.round(6) % 360, [f"The angles are {name!r}, in {words}."]
    return np.full(count, np.nan), []


def _nearest_steps(radians: np.ndarray) -> np.ndarray:
    return np.rint(radians / RADIAN_STEP) * RADIAN_STEP


def _are_steps(radians: np.ndarray) -> bool:
    return np.allclose(radians, _nearest_steps(radians), rtol=0, atol=RADIAN_ROUNDING, equal_nan=True)


def _unround(radians: np.ndarray) -> np.ndarray:
    """Take 0.79 for the 45 degrees that it stands for."""
    return _nearest_steps(radians) if _are_steps(radians) else radians


def _refuse_codes(angles: np.ndarray, name: str, source: str) -> None:
    """Programs mark a blank with -1 or 999, which would pass for a direction."""
    is_code = np.abs(angles) > 360
    if set(angles[angles < 0]) == {-1}:
        is_code |= angles == -1
    if is_code.any():
        raise GluflowError(
            f"{source}: the column {name!r} holds {angles[is_code][0]:g}, which looks like a code, not an "
            "angle. For a stimulus without a direction, write 'blank' or leave the cell empty."
        )


def _guess_unit(angles: np.ndarray, name: str, source: str) -> str:
    if np.abs(angles).max() > 2 * np.pi + RADIAN_ROUNDING:
        if spans_circle(angles) or spans_circle(angles, 180) or np.diff(np.unique(angles)).min() > 1:
            return "deg"
    elif _are_steps(angles):
        return "rad"
    raise GluflowError(
        f"{source}: the column {name!r} runs from {angles.min():g} to {angles.max():g}, which could be "
        f"degrees, radians or the stimuli's numbers. Head it '{name}_deg' or '{name}_rad', or else "
        "'stimulus'."
    )


def take_pulses(labels: Labels, source: str) -> np.ndarray | None:
    """Remove the column that numbers the pulses of each train from the labels, and return it from 1."""
    name = next((name for name in labels if _PULSE.fullmatch(name.replace("_", ""))), None)
    if name is None:
        return None
    texts = labels.pop(name)
    if wrong := [text for text in texts if not re.fullmatch("[0-9]{1,6}", text)]:
        raise GluflowError(
            f"{source}: the column {name!r} holds {wrong[0]!r}. Number each train's pulses from 1."
        )
    numbers = np.array(texts, int)
    return numbers + (numbers.min() == 0)
