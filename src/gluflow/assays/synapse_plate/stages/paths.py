"""Where a well's results lie."""

from pathlib import Path

from gluflow.pipeline.trial import Trial


def analysis_folder(results: Path, trial: Trial, analysis: str) -> Path:
    """The folder that S3T would have made beside the movie."""
    return results / "synapse_plate" / trial.details["plate"] / analysis


def stored_path(results: Path, trial: Trial, analysis: str) -> Path:
    """The file of a `StoredWell`, or of the failure in its place."""
    return results / "work/synapse_plate" / trial.id / f"{analysis}.zarr.zip"
