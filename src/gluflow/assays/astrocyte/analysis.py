"""One movie, from its background to the traces of all its ROIs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import ndimage

from gluflow.assays.astrocyte import detection, dynamics
from gluflow.assays.astrocyte.detection import Threshold, area_limits_px, choose_threshold, find_roi, numbered
from gluflow.assays.astrocyte.dynamics import Wave
from gluflow.assays.astrocyte.imagej import smooth
from gluflow.errors import GluflowError, TrialError
from gluflow.rois.labels import with_distinct_labels
from gluflow.rois.masks import searchable, union
from gluflow.rois.means import cut, mean_traces, project
from gluflow.settings.astrocyte import AstrocyteSettings, ExpandingSignal
from gluflow.values.movie import Movie
from gluflow.values.roi import Pixels, Roi

MIN_SEGMENT_UM2 = 1


@dataclass
class Field:
    """A movie made ready for thresholds, and what has been decided about it so far.

    `stack` is what thresholds apply to: the movie without its background if the user gave one, as in
    GECIquant, and otherwise the raw movie, so that a threshold tried in ImageJ holds here too.
    """

    name: str
    raw: Movie
    drawn: Sequence[Roi]
    settings: AstrocyteSettings
    pixel_size_um: float
    thresholds: dict[str, Threshold] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.shape = self.raw.shape[2:]
        images = project(self.raw)
        if not images.n_frames.any():
            raise TrialError("none of its frames holds a number")
        self.seen = images.n_frames == images.n_frames.max()
        self.mean_image = np.where(self.seen, images.mean, np.nan)
        self.background_mask, self.subtracted = self._find_background()
        self.stack = detection.subtract(self.raw, self.background) if self.subtracted else self.raw
        maximum = project(self.stack).maximum if self.subtracted else images.maximum
        self.maximum = np.where(self.seen, maximum, np.nan)
        self.image = smooth(self.maximum, self.stack.dtype)

    def _find_background(self) -> tuple[np.ndarray, bool]:
        if self.settings.background != "auto":
            return np.zeros(self.shape, bool), self.settings.background != 0
        if (mask := self.drawn_mask("background") & self.seen).any():
            return mask, True
        if self.drawn_mask("background").any():
            self.findings.append(
                "The drawn background leaves the field of view, so the darkest region is used."
            )
        allowed = ~self.drawn_mask("exclusion")
        return detection.darkest_region(np.where(allowed, self.mean_image, np.nan)), False

    @cached_property
    def background(self) -> np.ndarray:
        """One value a frame."""
        if self.settings.background != "auto":
            return np.full(self.raw.shape[0], self.settings.background, float)
        return mean_traces(self.raw, self.background_mask)[:, 0]

    def drawn_mask(self, role: str) -> np.ndarray:
        """The pixels of all drawings in a role."""
        return union((roi for roi in self.drawn if roi.role == role), self.shape)

    def threshold(
        self,
        purpose: str,
        given: float | None,
        maximum: np.ndarray | None = None,
        dtype: np.dtype | None = None,
    ) -> float:
        """Choose a threshold on a maximum projection, by default the whole movie's, and record it."""
        image = self.maximum if maximum is None else np.where(self.seen, maximum, np.nan)
        self.thresholds[purpose] = choose_threshold(
            image, self.stack.dtype if dtype is None else dtype, given
        )
        return self.thresholds[purpose].used


def find_rois(movie: Field) -> list[Roi]:
    """The drawn ROIs, then the detected somata and microdomains. `kind` says what each is."""
    settings, roles = movie.settings, ("roi", "soma", "territory", "reference")
    drawn = [replace(roi, kind=_kind(roi, settings)) for roi in movie.drawn if roi.role in roles]
    rois, has_own = with_distinct_labels(drawn), any(roi.kind in ("roi", "microdomain") for roi in drawn)
    if settings.detect is False or (settings.detect is None and has_own):
        return rois
    allowed = searchable([roi for roi in movie.drawn if roi.role != "soma"], movie.shape)
    territories = [roi.mask & allowed for roi in rois if roi.kind == "territory"] or [allowed]
    large, domains = _detect(movie, territories, [roi for roi in rois if roi.kind == "soma"])
    passing = _are_passing(movie, large)
    for found, prefix, kind in (
        (compress(large, ~passing), settings.soma_prefix, "soma"),
        (compress(large, passing), settings.expanding_prefix, "expanding"),
        (domains, settings.microdomain_prefix, "microdomain"),
    ):
        rois += numbered(found, prefix, kind, movie.shape, [roi.label for roi in rois])
    return rois


def _detect(
    movie: Field, territories: list[np.ndarray], given: list[Roi]
) -> tuple[list[Pixels], list[Pixels]]:
    """The particles of a soma's size, beside the `given` somata, and the microdomains."""
    settings = movie.settings
    levels = (
        movie.threshold("soma", settings.soma_threshold),
        movie.threshold("microdomain", settings.microdomain_threshold),
    )
    large, domains = detection.detect(movie.image, levels, territories, given, settings, movie.pixel_size_um)
    if settings.microdomain_threshold is None and (large or given):
        domains = _look_lower(movie, territories, given + numbered(large, "", "soma", movie.shape), domains)
    if any(each.count > movie.seen.sum() / 4 for each in large):
        movie.findings.append(
            "A soma covers over a quarter of the image. If it should not, raise astrocyte.soma_threshold."
        )
    if settings.outlines == "half_height":
        large = _at_half_height(movie, large, territories)
    if settings.outlines == "half_height" or movie.thresholds["microdomain"].source == "without somata":
        domains = _at_half_height(movie, domains, territories)  # ImageJ has no such particles to match
    return large, domains


def _at_half_height(movie: Field, found: list[Pixels], territories: list[np.ndarray]) -> list[Pixels]:
    allowed = np.any(territories, axis=0) & movie.seen
    return detection.at_half_height(movie.raw, found, mean_traces(movie.raw, found), allowed)


def _kind(roi: Roi, settings: AstrocyteSettings) -> str:
    if roi.role != "roi":
        return roi.role
    wave = rf"(ES|wave|{re.escape(settings.expanding_prefix)})([\W_]*\d*)"
    if re.fullmatch(wave, roi.label, re.IGNORECASE):
        return "expanding"
    return "microdomain" if roi.label.casefold().startswith(settings.microdomain_prefix.casefold()) else "roi"


def _are_passing(movie: Field, large: list[Pixels]) -> np.ndarray:
    """Which large particles are waves: they are dark at rest, in a movie whose somata are not."""
    if len(large) < 2:
        return np.zeros(len(large), bool)
    rest, peak = np.nanquantile(mean_traces(movie.raw, large) - movie.background[:, None], [0.3, 1], axis=0)
    visible = rest > 0.1 * peak
    return ~visible & (rest < 0.1 * rest.max()) & visible.any()


def _look_lower(
    movie: Field, territories: list[np.ndarray], somata: list[Roi], found: list[Pixels]
) -> list[Pixels]:
    """A bright soma lifts the Default threshold, which then shrinks or loses microdomains.

    Take that of the rest of the image if it parts them cleanly from their ground, and else suggest it.
    """
    outside = ~ndimage.binary_dilation(union(somata, movie.shape), iterations=3)
    level = choose_threshold(np.where(outside, movie.maximum, np.nan), movie.stack.dtype).used
    _, lower = detection.detect(
        movie.image, (np.inf, level), territories, somata, movie.settings, movie.pixel_size_um
    )
    gains = len(lower) >= len(found) and sum(p.count for p in lower) > 1.05 * sum(p.count for p in found)
    if taken := gains and detection.clears_the_ground(movie.image[outside], level):
        movie.thresholds["microdomain"] = replace(
            movie.thresholds["microdomain"], used=level, source="without somata"
        )
    if len(lower) > 1.1 * len(found) + 1:
        outcome = "It was used." if taken else "If those are real, set astrocyte.microdomain_threshold to it."
        movie.findings.append(
            f"Without the somata the Default threshold is {level:g}, which gives {len(lower)} microdomains "
            f"instead of {len(found)}. {outcome}"
        )
    return lower if taken else found


def find_reference(movie: Field, rois: Sequence[Roi]) -> Roi | None:
    """The ROI named in the settings, or else a drawn reference, a drawn soma or the brightest one."""
    if movie.settings.reference:
        return find_roi(rois, movie.settings.reference, "reference", movie.name)
    labels, somata = {roi.label for roi in movie.drawn}, [roi for roi in rois if roi.kind == "soma"]
    candidates = (
        [roi for roi in rois if roi.kind == "reference"][:1]
        or [roi for roi in somata if roi.label in labels]
        or somata
    )
    # A wave can be larger than a soma, but lasts too briefly to be brighter on average.
    return max(
        candidates, key=lambda roi: np.nan_to_num(movie.mean_image[roi.pixels.indices]).mean(), default=None
    )


def find_segments(movie: Field, rois: Sequence[Roi]) -> list[tuple[Roi, Roi]]:
    """Each rectangular segment and sub-ROI, with the ROI that it lies in."""
    settings, size_um = movie.settings, movie.pixel_size_um
    parents = [roi for roi in rois if roi.kind == "soma"]
    if settings.segment is not None:
        parents = [find_roi(rois, label, "segment", movie.name) for label in dict.fromkeys(settings.segment)]
    if not parents:
        return []
    foreground = movie.image >= movie.threshold("rectangular segments", settings.soma_threshold)
    height_px, least_px = (
        settings.segment_height_um / size_um,
        area_limits_px(MIN_SEGMENT_UM2, None, size_um)[0],
    )
    found = []
    for parent, own in zip(parents, _sub_rois(movie, parents), strict=True):
        strips = dynamics.rectangular_segments(parent.pixels, foreground, height_px, least_px)
        found += [(roi, parent) for roi in numbered(strips, f"{parent.label}_Seg", "rectangle", movie.shape)]
        found += [(roi, parent) for roi in numbered(own, f"{parent.label}_Sub", "sub_roi", movie.shape)]
    return found


def _sub_rois(movie: Field, parents: Sequence[Roi]) -> list[list[Pixels]]:
    settings, how, given = movie.settings, movie.settings.sub_roi_projection, movie.settings.sub_roi_threshold
    if how == "sd" and movie.raw.shape[0] >= dynamics.GROUP_FRAMES:
        groups = dynamics.grouped(movie.stack, how)
        level = movie.threshold("sub-ROIs", given, project(groups).maximum, groups.dtype)
    else:
        level = movie.threshold("sub-ROIs", settings.soma_threshold if given is None else given)
    least_px = area_limits_px(settings.sub_roi_min_area_um2, None, movie.pixel_size_um)[0]
    regions = [roi.pixels for roi in parents]
    return dynamics.sub_rois(movie.stack, regions, how, level, least_px, settings.sub_roi_max_share)


def find_waves(movie: Field, rois: Sequence[Roi]) -> list[Wave]:
    """Follow the waves in the settings, or else all expanding ROIs and somata."""
    settings, signals = movie.settings, movie.settings.expanding
    if signals is None:
        chosen = [roi for kind in ("expanding", "soma") for roi in rois if roi.kind == kind]
        signals = tuple(ExpandingSignal(label=roi.label, threshold=settings.soma_threshold) for roi in chosen)
    waves = [_plan_wave(movie, rois, signal) for signal in signals]
    waves = list({wave.label: wave for wave in waves}.values())
    area_px = area_limits_px(
        settings.expanding_min_area_um2, settings.expanding_max_area_um2, movie.pixel_size_um
    )
    dynamics.follow_waves(movie.stack, waves, area_px)
    return waves


def _plan_wave(movie: Field, rois: Sequence[Roi], signal: ExpandingSignal) -> Wave:
    n_frames = movie.raw.shape[0]
    frames = slice(signal.first_frame - 1, signal.last_frame or n_frames)
    if not frames.start < frames.stop <= n_frames:
        raise GluflowError(
            f"astrocyte.expanding asks for frames {signal.first_frame} to {frames.stop} of {movie.name}, "
            f"which has {n_frames}. Correct first_frame or last_frame."
        )
    roi = find_roi(rois, signal.label, "expanding", movie.name) if signal.label else None
    label, whole = roi.label if roi else "image", frames == slice(0, n_frames)
    label += "" if whole else f"_{frames.start + 1}-{frames.stop}"
    maximum = None if whole else project(cut(movie.stack, frames)).maximum
    level = movie.threshold(f"expanding {label}", signal.threshold, maximum)
    asked = movie.settings.expanding is not None or (roi is not None and roi.kind == "expanding")
    return Wave(label, roi.pixels if roi else Pixels.from_mask(movie.seen), frames, level, asked)
