"""Movies, whatever their format: find them, describe them and read them lazily."""

from gluflow.formats.movies.find import Recording, find_movies
from gluflow.formats.movies.opening import MovieInfo, describe_movie, open_movie

__all__ = ["MovieInfo", "Recording", "describe_movie", "find_movies", "open_movie"]
