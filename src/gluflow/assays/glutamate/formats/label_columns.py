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
RADIAN_STEP = np.pi / 12  # angles in radians give themselves away as multiples of this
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
            degrees = np.degrees(angles) if unit == "rad" else angles
            del labels[name]
            words = "radians" if unit == "rad" else "degrees"
            return degrees.round(0 if unit == "rad" else 6) % 360, [f"The angles are {name!r}, in {words}."]
    return np.full(count, np.nan), []


def _guess_unit(angles: np.ndarray, name: str, source: str) -> str:
    if np.abs(angles).max() > 2 * np.pi + RADIAN_ROUNDING:
        if spans_circle(angles) or spans_circle(angles, 180) or np.diff(np.unique(angles)).min() > 1:
            return "deg"
    elif np.allclose(angles, np.rint(angles / RADIAN_STEP) * RADIAN_STEP, rtol=0, atol=RADIAN_ROUNDING):
        return "rad"
    raise GluflowError(
        f"{source}: the column {name!r} runs from {angles.min():g} to {angles.max():g}, which could be degrees, "
        f"radians or the stimuli's numbers. Head it '{name}_deg' or '{name}_rad', or else 'stimulus'."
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
