"""What the three tests of the fit say: their figures, their findings, and their section of the report.

The limits are empirical. They separate the recordings of docs/validation.md whose numbers are right from
those whose numbers are wrong.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gluflow.assays.glutamate.report import sources
from gluflow.errors import plain
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.report import parts
from gluflow.report.page import Finding, Section, counted

MOST_NOISE_RATIO, MOST_SUDDEN_DROPS = 1.5, 0.25
MOST_MISFIT, MOST_DRIFT_WIDTHS = 0.07, 0.7
MOST_FAILING_SHARE = 0.06  # of the sources; the faintest fail a test now and then by chance
LEAST_AGREEMENT = 0.75
MOST_DECAY_RATIO = 1.6
RECOVERED_RANGE = (0.8, 1.2)
FEWEST_PLANTED = 3
LISTED_SOURCES = 12
TITLE = "Tests of the fit"

_LABELS = {
    "noise_ratio": "Residual over shot noise, in variance (1 is ideal)",
    "misfit": "Misfit around a typical source, over its signal (0 is ideal)",
    "line_agreement": "Signal on which even and odd lines agree (1 is ideal)",
    "drift_widths": "Shift of a typical source between the halves (synapse widths)",
    "reliability": "Reliability of a typical source (0 to 1)",
    "smallest_found_dff": "Smallest added release that was found (dF/F)",
    "recovered_amplitude": "Share of the added amplitude that came back (1 is ideal)",
    "sample_s": "Length of the sample with added releases (s)",
}


def fit_figures(path: ImagingPath) -> dict[str, float]:
    """Return the tests' figures by the names that `verdict.json` uses; NaN for one that was not measured."""
    return {
        "noise_ratio": path.details.get("noise_ratio", np.nan),
        "misfit": _median(_vector(path, "misfit")),
        "line_agreement": _median(_vector(path, "agreement")),
        "drift_widths": _median(_vector(path, "drift_widths")),
        "reliability": _median(_vector(path, "reliability")),
        "smallest_found_dff": smallest_found(
            _vector(path, "planted_dff"), _vector(path, "planted_found") > 0
        ),
        "recovered_amplitude": _median(_vector(path, "planted_recovered")),
        "sample_s": path.details.get("planted_sample_s") or np.nan,
    }


def smallest_found(sizes_dff: np.ndarray, found: np.ndarray) -> float:
    """Return the size that best parts the added synapses that were found from the smaller, missed ones."""
    sizes = np.unique(sizes_dff[found])[::-1]
    gains = [np.sum(np.where(found, 1, -1)[sizes_dff >= size]) for size in sizes]
    return float(sizes[np.argmax(gains)]) if len(sizes) and max(gains) > 0 else np.nan


def fit_findings(path: ImagingPath) -> Iterator[Finding]:
    """Yield each test that the fit fails."""
    figures = fit_figures(path)
    yield from _residual(path, figures)
    yield from _halves(path, figures)
    yield from _given_decay(path)
    yield from _planted(path, figures)


def fit_section(path: ImagingPath) -> Section:
    """Show the figures, and what became of each added synapse."""
    figures = fit_figures(path)
    values = [plain(value, 2) if np.isfinite(value) else "not measured" for value in figures.values()]
    shown = [parts.table({"Test": [_LABELS[name] for name in figures], "Result": values})]
    sizes_dff, found = _vector(path, "planted_dff"), _vector(path, "planted_found") > 0
    if len(sizes_dff):
        sizes, recovered = np.unique(sizes_dff), _vector(path, "planted_recovered")
        columns: dict[str, Any] = {
            "Added release (dF/F)": [plain(size, 2) for size in sizes],
            "Synapses found": [
                f"{found[sizes_dff == size].sum()} of {np.sum(sizes_dff == size)}" for size in sizes
            ],
            "Amplitude that came back": np.round(
                [_median(recovered[sizes_dff == size]) for size in sizes], 2
            ),
        }
        shown.append(parts.table(columns))
    intro = (
        "What the model leaves is compared with shot noise, and halves of the data with each other. Synapses "
        "of known size are added to the first seconds of your frames, then sought and measured as real ones "
        "are. The whole recording finds smaller releases than that short sample does."
    )
    return Section(TITLE, [parts.row(*shown)], intro)


def list_sources(chosen: np.ndarray) -> str:
    """Return "3 sources (1, 5, 9)" for a mask of the sources."""
    numbers = np.flatnonzero(chosen) + 1
    listed = ", ".join(map(str, numbers[:LISTED_SOURCES])) + ", ..." * (len(numbers) > LISTED_SOURCES)
    return f"{counted(len(numbers), 'source')} ({listed})"


def about_sources(chosen: np.ndarray) -> dict[str, Any]:
    """Return the fields by which a finding links to a mask of the sources."""
    return {
        "section": sources.TITLE,
        "topic": sources.TOPIC,
        "keys": [str(n + 1) for n in np.flatnonzero(chosen)],
    }


def _residual(path: ImagingPath, figures: dict[str, float]) -> Iterator[Finding]:
    if figures["noise_ratio"] > MOST_NOISE_RATIO:
        yield Finding(
            "The residual",
            f"has {plain(figures['noise_ratio'], 2)} times the variance of shot noise, all over the field. "
            "Frames that were averaged, filtered or repeated do that, and so does interference. The decay "
            "and the events may be wrong; analyse the raw frames if these are not.",
        )
    if (drops := path.details.get("sudden_drops", 0)) > MOST_SUDDEN_DROPS:
        yield Finding(
            "The traces",
            f"drop suddenly {plain(drops, 2)} times for each sudden rise, which no indicator does. Check the "
            "order of the frames, and whether they interleave planes or channels.",
        )
    if _many(misfits := _vector(path, "misfit") > MOST_MISFIT):
        yield Finding(
            "The model",
            f"fits poorly around {list_sources(misfits)}: what it leaves there, beyond shot noise, is over "
            f"{MOST_MISFIT:.0%} of their signal. Movement that registration did not undo is the usual cause. "
            "Some may be false; sort the sources by reliability.",
            **about_sources(misfits),
        )


def _halves(path: ImagingPath, figures: dict[str, float]) -> Iterator[Finding]:
    if figures["line_agreement"] < LEAST_AGREEMENT:
        yield Finding(
            "Even and odd lines",
            f"agree on only {max(figures['line_agreement'], 0):.0%} of a typical source's signal, so the "
            "rest does not come from the tissue. Look for interference, or lines that were scanned apart.",
        )
    if _many(drifts := _vector(path, "drift_widths") > MOST_DRIFT_WIDTHS):
        yield Finding(
            "The halves of the recording",
            f"disagree on the place of {list_sources(drifts)}. The tissue may have deformed or turned, so "
            "that one synapse became two sources. Analyse the trials apart.",
            **about_sources(drifts),
        )


def _given_decay(path: ImagingPath) -> Iterator[Finding]:
    decay_s, measured_s = path.details["decay_s"], path.details.get("measured_decay_s") or np.nan
    if abs(np.log(decay_s / measured_s)) > np.log(MOST_DECAY_RATIO):
        yield Finding(
            "The traces",
            f"fall with a time constant of {plain(1000 * measured_s)} ms, but extraction.decay_s is "
            f"{plain(1000 * decay_s)} ms. Check that setting and the frame rate.",
        )


def _planted(path: ImagingPath, figures: dict[str, float]) -> Iterator[Finding]:
    sizes_dff, recovered = _vector(path, "planted_dff"), figures["recovered_amplitude"]
    n_measured, (least, most) = np.isfinite(_vector(path, "planted_recovered")).sum(), RECOVERED_RANGE
    if len(sizes_dff) >= FEWEST_PLANTED and np.isnan(figures["smallest_found_dff"]):
        yield Finding(
            "Added releases",
            f"were mostly missed, even at a dF/F of {plain(sizes_dff.max(), 2)}. "
            "Real synapses are being missed too.",
        )
    elif n_measured >= FEWEST_PLANTED and not least < recovered < most:
        yield Finding(
            "Added releases",
            f"came back at {recovered:.0%} of their size, so the real amplitudes are likely off by as much.",
        )


def _many(failing: np.ndarray) -> bool:
    """Whether more sources fail than chance explains: over a share of them, and not just one of several."""
    return bool(failing.sum() > max(MOST_FAILING_SHARE * len(failing), min(len(failing) - 1, 1)))


def _vector(path: ImagingPath, name: str) -> np.ndarray:
    return np.ravel(path.details.get(name, ())).astype(float)


def _median(values: np.ndarray) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else np.nan
