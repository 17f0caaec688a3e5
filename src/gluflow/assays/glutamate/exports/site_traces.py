"""An imaging path's traces for the analysis of responses: on one rising clock, a few sites at a time."""

import numpy as np

from gluflow.assays.glutamate.responses.amplitudes import Template, Traces, resting_fluorescence
from gluflow.assays.glutamate.responses.measure import Method
from gluflow.assays.glutamate.responses.stimuli import Stimuli
from gluflow.io.giant.imaging_path import ImagingPath

BATCH_SAMPLES = 2**22  # sites × frames that are held at once
MAX_BATCH_SITES = 256
UNKNOWN_PAUSE_S = 1000.0  # put between trials whose pause is unknown, so that no window spans two


class SiteTraces:
    """Reads the sources and ROIs of a path that has frames.

    Attributes
    ----------
    times_s : (n_frames,) ndarray
        The experiment's clock, with a long pause wherever the true one is unknown.
    period_s : float
        The length of a frame.
    """

    def __init__(self, path: ImagingPath) -> None:
        self.path = path
        counts = [trial.frames.stop - trial.frames.start for trial in path.trials]
        pause_s = 0 if path.details["pauses_known"] else UNKNOWN_PAUSE_S
        self._starts_s = path.trial_starts_s + pause_s * np.arange(len(counts))
        self.times_s = path.trial_times_s + np.repeat(self._starts_s, counts)
        self.period_s = float(np.median(np.diff(self.times_s))) if path.n_frames > 1 else 1.0

    def method(self, stimuli: Stimuli, template: Template, baseline_s: float, success_sd: float) -> Method:
        """Return a way to measure responses, with the stimuli on this clock."""
        onsets_s = self._starts_s[stimuli.trial] + stimuli.onset_s
        return Method(stimuli, onsets_s, self.period_s, template, baseline_s, success_sd)

    def batches(self, sites: np.ndarray) -> list[np.ndarray]:
        """Split the indices of some sites into sets whose traces fit in memory."""
        size = int(np.clip(BATCH_SAMPLES // self.path.n_frames, 1, MAX_BATCH_SITES))
        return [sites[start : start + size] for start in range(0, len(sites), size)]

    def of_sources(self, sources: np.ndarray) -> Traces:
        """Return the least-squares traces, which unlike the denoised ones can be negative."""
        path = self.path
        f0 = path.baseline(sources)
        df = np.where(np.isnan(f0), np.nan, path.df_ls[sources, path.activity_channel - 1])
        return self._traces(df, f0, path.coords_px[sources, 0])

    def of_rois(self, rois: np.ndarray, quiet: np.ndarray) -> Traces:
        """Return the traces of drawn ROIs, with an F0 from the `quiet` frames between the responses."""
        path = self.path
        fluorescence = path.roi_f[rois, path.activity_channel - 1]
        f0 = resting_fluorescence(fluorescence, self.times_s, quiet)
        y_px = np.array([np.nonzero(path.roi_masks[roi])[0].mean() for roi in rois])
        return self._traces(fluorescence - f0, f0, y_px)

    def _traces(self, df: np.ndarray, f0: np.ndarray, y_px: np.ndarray) -> Traces:
        top_px = np.ravel(self.path.details["origin_px"])[0]
        # The canvas has about as wide a margin below the field as above it.
        height_px = max(self.path.mean_image.shape[1] - 2 * top_px, 1)
        return Traces(df, f0, self.times_s, self.period_s, np.clip((y_px - top_px) / height_px, 0, 1))
