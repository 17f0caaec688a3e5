import numpy as np
import pandas as pd
import pytest
import tifffile

from gluflow.io.annotations.imagej import write_roi_set
from gluflow.rois.roi import Roi


class Bench:
    """Movies and ROIs in a folder, and runs on them."""

    def __init__(self, folder, run_stages):
        self.raw, self.out, self.rois, self._run = (
            folder / "raw",
            folder / "out",
            folder / "rois.zip",
            run_stages,
        )
        self.raw.mkdir()

    def movie(self, frames, name="m"):
        tifffile.imwrite(self.raw / f"{name}.tif", frames, photometric="minisblack")

    def draw(self, shape, *drawings):
        """Each drawing is a label, a role and an index into the image."""
        masks = np.zeros((len(drawings), *shape), bool)
        for mask, (_, _, where) in zip(masks, drawings, strict=True):
            mask[where] = True
        write_roi_set(
            self.rois, [Roi.from_mask(d[0], mask, d[1]) for d, mask in zip(drawings, masks, strict=True)]
        )

    def run(self, assay, acquisition=None, **section):
        self.folder = self.out / assay
        given = {"pixel_size_um": 0.5, "frame_rate_hz": 2} if acquisition is None else acquisition
        values = {"assay": assay, "acquisition": given, assay: section}
        return self._run(
            self.raw, self.out, values | ({"annotations": str(self.rois)} if self.rois.exists() else {})
        )

    def table(self, name):
        return pd.read_csv(self.folder / name)

    def numbers(self, name):
        return np.loadtxt(self.folder / name, delimiter=",", ndmin=2)

    @property
    def report(self):
        return (self.out / "report.html").read_text()


@pytest.fixture
def bench(tmp_path, run_stages):
    return Bench(tmp_path, run_stages)
