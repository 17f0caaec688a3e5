"""The arrays that are stored for an imaging path. Images are (y, x), with y the scan line."""

from functools import cached_property
from typing import Any

import h5py
import numpy as np

from gluflow.io.giant.axes import Axes
from gluflow.io.giant.hdf5 import View, file_axes, get_vector, require_open

Array = View | np.ndarray


class PathArrays:
    """The part of `ImagingPath` that only reads: one property per stored array."""

    def __init__(
        self,
        group: h5py.Group,
        per_trial: h5py.Group | None,
        axes: Axes,
        *,
        n_frames: int,
        activity_channel: int,
    ) -> None:
        self._stored = group
        self._per_trial = per_trial
        self._axes = axes
        self.n_frames = n_frames
        self.activity_channel = activity_channel
        self.coords_px = self._points("sources/spatial/coords")
        self.n_sources = len(self.coords_px)

    @cached_property
    def df_ls(self) -> Array:
        """Each source's change in fluorescence, fitted by least squares in every frame.

        Returns
        -------
        (n_sources, n_channels, n_frames) View
            In counts summed over the footprint. NaN in `discarded` frames.

        Examples
        --------
        >>> trace = path.df_ls[3, path.activity_channel - 1]
        """
        return self._traces("sources/temporal/dF_ls")

    @cached_property
    def df_denoised(self) -> Array:
        """The transients fitted to `df_ls`: the `events` convolved with the indicator's response.

        Returns
        -------
        (n_sources, n_channels, n_frames) View
            In counts, as `df_ls` is.

        Examples
        --------
        >>> residual = path.df_ls[3, 0] - path.df_denoised[3, 0]
        """
        return self._traces("sources/temporal/dF_denoised")

    @cached_property
    def events(self) -> Array:
        """The area of the fitted transient that starts in each frame.

        Returns
        -------
        (n_sources, n_channels, n_frames) View
            In counts × frames. One release may be spread over neighbouring frames; `exports/events.csv`
            joins those, and leaves out what is within the noise.

        Examples
        --------
        >>> total_area = np.nansum(path.events[:, 0], axis=1)
        """
        return self._traces("sources/temporal/events")

    @cached_property
    def f0(self) -> Array:
        """Each source's baseline fluorescence as stored. To divide by it, use `baseline`.

        Returns
        -------
        (n_sources, n_channels, n_frames) View
            In counts above the detector's offset, with any background under the footprint.

        Examples
        --------
        >>> fluorescence = path.f0[3, 0] + path.df_ls[3, 0]
        """
        return self._traces("sources/temporal/F0")

    @cached_property
    def snr(self) -> np.ndarray:
        """Each source's signal-to-noise ratio.

        Returns
        -------
        (n_sources,) ndarray
            In gluflow's results, the SD of `df_denoised` over the noise of a mean across one decay time.
            NaN if the files do not record it.

        Examples
        --------
        >>> best_first = np.argsort(-path.snr)
        """
        snr = get_vector(self._group, "sources/temporal/SNR")
        return snr if snr.size else np.full(self.n_sources, np.nan)

    @cached_property
    def profiles(self) -> Array:
        """Each source's spatial footprint on the registered canvas.

        Returns
        -------
        (n_sources, height, width) View
            Weights that sum to one for each source.

        Examples
        --------
        >>> footprint = path.profiles[3]
        >>> mask = footprint > footprint.max() / 4
        """
        return self._images("sources/spatial/profiles")

    @cached_property
    def mean_image(self) -> np.ndarray:
        """The mean of the registered frames.

        Returns
        -------
        (n_channels, height, width) ndarray
            In raw counts, which include the detector's offset. NaN where no frame saw the tissue.

        Examples
        --------
        >>> plt.imshow(path.mean_image[path.activity_channel - 1])
        """
        name = "visualizations/mean_im"
        return self._images(name)[:] if name in self._group else np.zeros((0, 0, 0))

    @cached_property
    def activity_image(self) -> np.ndarray:
        """The evidence of release at each pixel, in which sources were sought.

        Returns
        -------
        (height, width) ndarray
            The detection score. NaN where nothing was searched.

        Examples
        --------
        >>> plt.imshow(path.activity_image)
        >>> plt.scatter(path.coords_px[:, 1], path.coords_px[:, 0])
        """
        name = "visualizations/act_im"
        return self._images(name)[:] if name in self._group else np.full(self.mean_image.shape[1:], np.nan)

    @cached_property
    def shifts_px(self) -> np.ndarray:
        """The displacement of the tissue as a whole, in each frame.

        Returns
        -------
        (n_frames, 2) ndarray
            (y, x) in pixels. Registration moves the frame by the opposite.

        Examples
        --------
        >>> distance_px = np.linalg.norm(path.shifts_px, axis=1)
        """
        y_px = get_vector(self._group, "frame_info/offlineYshifts")
        x_px = get_vector(self._group, "frame_info/offlineXshifts")
        return np.column_stack([y_px, x_px])

    @cached_property
    def discarded(self) -> np.ndarray:
        """Which frames were left out of the analysis, such as those that were blank or out of focus.

        Returns
        -------
        (n_frames,) ndarray of bool
            True for a frame left out. `details["discard_reasons"]` says why.

        Examples
        --------
        >>> analysed_s = np.count_nonzero(~path.discarded) / path.frame_rate_hz
        """
        return get_vector(self._group, "frame_info/discard_frames") != 0

    @cached_property
    def z_depths(self) -> np.ndarray:
        """The depth at which SLAP2 imaged.

        Returns
        -------
        (n_planes,) ndarray
            In µm, or the plane's number if the microscope recorded no depth. Empty for raster data.

        Examples
        --------
        >>> depths = {number: path.z_depths for number, path in results.paths.items()}
        """
        return get_vector(self._group, "Z_depths" if "Z_depths" in self._group else "slap2/Z")

    @cached_property
    def global_f(self) -> np.ndarray:
        """The fluorescence of the whole field.

        Returns
        -------
        (n_channels, n_frames) ndarray
            In counts above the detector's offset. All NaN if the files do not record it.

        Examples
        --------
        >>> plt.plot(path.global_f[path.activity_channel - 1])  # shows bleaching
        """
        if "global/F" not in self._group:
            return np.full((len(self.mean_image), self.n_frames), np.nan)
        return self._axes.load(self._group["global/F"])

    @cached_property
    def roi_labels(self) -> list[str]:
        """The names of the ROIs that you drew.

        Returns
        -------
        list of str
            One per ROI, in the order of `roi_masks`, `roi_f` and `roi_f_svd`.

        Examples
        --------
        >>> soma = path.roi_labels.index("soma")
        """
        return get_vector(self._group, "user_rois/labels").tolist()

    @cached_property
    def roi_masks(self) -> Array:
        """The pixels of your ROIs on the registered canvas.

        Returns
        -------
        (n_rois, height, width) View
            1 inside and 0 outside.

        Examples
        --------
        >>> areas_px = path.roi_masks[:].sum(axis=(1, 2))
        """
        return self._images("user_rois/mask")

    @cached_property
    def roi_f(self) -> Array:
        """The fluorescence summed over each of your ROIs.

        Returns
        -------
        (n_rois, n_channels, n_frames) View
            In counts above the detector's offset. No background is subtracted.

        Examples
        --------
        >>> soma_f = path.roi_f[path.roi_labels.index("soma"), 0]
        """
        return self._traces("user_rois/F")

    @cached_property
    def roi_f0(self) -> Array:
        """The baseline of `roi_f`: its level at rest, followed at the pace of `extraction.baseline_window_s`.

        Returns
        -------
        (n_rois, n_channels, n_frames) View
            In counts above the detector's offset.

        Examples
        --------
        >>> change = path.roi_f[0, 0] - path.roi_f0[0, 0]
        """
        return self._traces("gluflow/roi_f0")

    @cached_property
    def roi_f_svd(self) -> Array:
        """The mean fluorescence of each ROI's leading SVD component: GIAnT's `Fsvd`.

        Returns
        -------
        (n_rois, n_channels, n_frames) View
            In counts. It is a mean over pixels, whereas `roi_f` is a sum.

        Examples
        --------
        >>> soma_f = path.roi_f_svd[path.roi_labels.index("soma"), 0]
        """
        return self._traces("user_rois/Fsvd")

    @cached_property
    def per_trial(self) -> dict[str, Array]:
        """What was measured in each trial on its own, from `per_trial_summary.h5`.

        Returns
        -------
        dict
            Whichever of these exist; empty without that file. A failed trial is NaN.

            - `snr` : (n_trials, n_sources) ndarray
            - `coords_px` : (n_trials, n_sources, 2) ndarray of (y, x) centroids
            - `peaks_px` : (n_trials, n_peaks, 2) ndarray of the activity image's (y, x) peaks
            - `profiles` : (n_trials, n_sources, height, width) View
            - `mean_image` : (n_trials, n_channels, height, width) View
            - `activity_image` : (n_trials, height, width) View

        Examples
        --------
        >>> snr_by_trial = path.per_trial["snr"][:, 3]
        """
        if self._per_trial is None:
            return {}
        require_open(self._per_trial)
        axes = file_axes(self._per_trial.file, swapped=self._axes.swapped)
        return {
            name: read(self._per_trial[stored], axes)
            for name, (stored, read) in _PER_TRIAL.items()
            if stored in self._per_trial
        }

    @property
    def _group(self) -> h5py.Group:
        require_open(self._stored)
        return self._stored

    def _traces(self, name: str) -> Array:
        if name in self._group:
            return View(self._group[name], self._axes)
        return np.zeros((0, max(len(self.mean_image), self.activity_channel), self.n_frames))

    def _images(self, name: str) -> Array:
        if name in self._group:
            return _images(self._group[name], self._axes)
        return np.zeros((0, *self.mean_image.shape[1:]))

    def _points(self, name: str) -> np.ndarray:
        return _points(self._group[name], self._axes) if name in self._group else np.zeros((0, 2))


def _images(dataset: h5py.Dataset, axes: Axes) -> View:
    return View(dataset, axes, image=True, planar=True)


def _points(dataset: h5py.Dataset, axes: Axes) -> np.ndarray:
    return axes.to_points(axes.load(dataset))


# Each entry of `ImagingPath.per_trial`: its dataset, and how that is read.
_PER_TRIAL: dict[str, tuple[str, Any]] = {
    "snr": ("sources/temporal/per_trial_SNR", lambda dataset, axes: axes.load(dataset)),
    "coords_px": ("sources/spatial/per_trial_coords", _points),
    "profiles": ("sources/spatial/per_trial_profiles", _images),
    "peaks_px": ("visualizations/per_trial_act_im_peaks", _points),
    "mean_image": ("visualizations/per_trial_mean_im", _images),
    "activity_image": ("visualizations/per_trial_act_im", _images),
}
