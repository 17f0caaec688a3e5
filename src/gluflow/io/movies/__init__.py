"""Movies, whatever their format: find them, describe them and read them lazily."""

from gluflow.io.movies.finding import Recording, find_movies, search_movies
from gluflow.io.movies.opening import MovieInfo, describe_movie, open_movie

__all__ = ["MovieInfo", "Recording", "describe_movie", "find_movies", "open_movie", "search_movies"]
