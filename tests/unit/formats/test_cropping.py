"""Columns that the user crops."""

import numpy as np
import pytest
import tifffile

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.movies import open_movie
from gluflow.steps.canvases import raw_canvas
from gluflow.steps.movie_trials import movie_trial

MOVIE = np.arange(5 * 8 * 12, dtype=np.int16).reshape(5, 8, 12)


@pytest.fixture
def file(tmp_path):
    tifffile.imwrite(tmp_path / "movie.tif", MOVIE)
    return tmp_path / "movie.tif"


def test_cropped_columns_are_not_read_and_the_saved_frame_keeps_its_place(file):
    settings = Settings(acquisition={"flyback_lines": 1, "crop_left_px": 3, "crop_right_px": 2})
    movie = open_movie(file, settings.acquisition)
    np.testing.assert_array_equal(movie.read(0, 5), MOVIE[:, None, 1:, 3:-2], strict=True)
    assert movie.shape == (5, 1, 7, 7) and movie.read(2, 2).shape == (0, 1, 7, 7)
    saved = raw_canvas(movie_trial("movie", [file], settings.acquisition), settings).surfaces[0]
    assert (saved.shape, saved.corner_px.tolist()) == ((8, 12), [-1, -3])


def test_cropping_every_column_is_refused(file):
    with pytest.raises(GluflowError, match="only 12 columns"):
        open_movie(file, Settings(acquisition={"crop_left_px": 6, "crop_right_px": 6}).acquisition)
