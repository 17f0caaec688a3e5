"""The sample sheet's own columns, such as the condition and the animal, for each trial."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import PurePath

from gluflow.assays.glutamate.responses.stimuli import Labels
from gluflow.errors import GluflowError
from gluflow.io.tables.read import column_key
from gluflow.pipeline.trial import Trial

# The columns that gluflow's tables have of their own. A label of such a name gets the prefix `label_`.
_TAKEN = """
    experiment path source roi trial name frame frames channel time_s experiment_time_s start_s first_line
    discarded_frames frame_rate_hz failure y_px x_px score snr seen_s events event_rate_hz mean_peak_dff
    low_baseline_share motion_share reliability peak_dff area size_sd dff dff_denoised presentation
    presentations onset_s duration_s pulse direction_deg amplitude_dff noise_dff success successes f0
    responsive p_value q_value label level gosi gdsi mean_dff reference change_dff release_probability
    twin_path twin_source
"""


def label_name(heading: str) -> str:
    """Return the name of a label's column in our tables."""
    name = column_key(heading).replace(",", "_").replace('"', "_")
    return f"label_{name}" if name in _TAKEN.split() or not name[:1].isalnum() else name


def trial_labels(trials: Sequence[Trial], labels: Mapping[str, Mapping[str, str]]) -> Labels:
    """Return each label's text for each trial. The imaging paths share a trial's labels.

    Parameters
    ----------
    trials
        All of them, path by path.
    labels
        The labels of the trials that each file, folder or pattern stands for. Later entries win.

    Raises
    ------
    GluflowError
        If an entry stands for no trial.
    """
    n_trials = sum(trial.path == trials[0].path for trial in trials)
    columns: Labels = {}
    for pattern, values in labels.items():
        places = [index % n_trials for index, trial in enumerate(trials) if _stands_for(pattern, trial)]
        if not places:
            raise GluflowError(
                f"`export.labels` names {pattern!r}, which is none of the recordings. "
                f"Use a trial's name, such as {trials[0].name!r}, its file or folder, or a pattern."
            )
        for heading, value in values.items():
            column = columns.setdefault(label_name(heading), [""] * n_trials)
            for place in places:
                column[place] = value
    return columns


def _stands_for(pattern: str, trial: Trial) -> bool:
    if pattern == trial.name or pattern in trial.files or fnmatchcase(trial.name, pattern):
        return True
    file = PurePath(trial.details.get("filename") or trial.files[0])
    names = map(str, (file, *file.parents))
    return any(
        name == pattern or fnmatchcase(name, pattern) or fnmatchcase(name, f"*/{pattern}") for name in names
    )
