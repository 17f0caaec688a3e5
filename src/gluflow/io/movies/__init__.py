"""Movies, whatever their format: find them, describe them and read them lazily."""

from gluflow.io.movies.finding import Recording, find_movies, search_movies
from gluflow.io.movies.opening import MovieInfo, describe_movie, list_fields, open_movie
from gluflow.io.movies.stack import Field

__all__ = [
    "Field",
    "MovieInfo",
    "Recording",
    "describe_movie",
    "find_movies",
    "list_fields",
    "open_movie",
    "search_movies",
]
