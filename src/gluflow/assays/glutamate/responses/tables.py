"""The tables of `responses/`, as named columns."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gluflow.assays.glutamate.responses import statistics
from gluflow.assays.glutamate.responses.amplitudes import known_mean
from gluflow.assays.glutamate.responses.measure import SiteResponses
from gluflow.assays.glutamate.responses.stimuli import Stimuli, summarize_label

Table = dict[str, Any]
"""Equally long columns, by heading."""

# The expected share of responsive sites that are so by chance. It is also the chance that a recording
# without any response has a responsive site.
FALSE_DISCOVERY_RATE = 0.02


def is_responsive(p_values: np.ndarray) -> np.ndarray:
    """Decide on (sites, conditions) p-values, with the false discoveries controlled in each condition."""
    return np.transpose([statistics.q_values(each) <= FALSE_DISCOVERY_RATE for each in p_values.T])


def stimulus_table(stimuli: Stimuli, trial_starts_s: np.ndarray) -> Table:
    """Return a row for each presentation."""
    table: Table = {
        "presentation": np.arange(1, len(stimuli) + 1),
        "trial": stimuli.trial + 1,
        "onset_s": stimuli.onset_s.round(6),
        "experiment_time_s": (stimuli.onset_s + trial_starts_s[stimuli.trial]).round(6),
        "duration_s": stimuli.duration_s.round(6),
    }
    if stimuli.are_pulses:
        table["pulse"] = stimuli.pulse
    if np.isfinite(stimuli.direction_deg).any():
        table["direction_deg"] = stimuli.direction_deg
    return table | {name: np.array(values) for name, values in stimuli.labels.items()}


def presentation_table(who: Table, responses: SiteResponses, presentations: Table) -> Table:
    """Return a row for each site and presentation. `who` names the sites."""
    n_sites, n_presentations = responses.dff.shape
    is_known = np.isfinite(responses.dff) & np.isfinite(responses.noise_dff)
    calls = responses.success.astype(int).astype(object)
    calls[~is_known] = None
    return {
        **{name: np.repeat(values, n_presentations) for name, values in who.items()},
        **{name: np.tile(values, n_sites) for name, values in presentations.items()},
        "amplitude_dff": responses.dff.ravel(),
        "noise_dff": responses.noise_dff.ravel(),
        "success": calls.ravel(),
        "f0": responses.f0.ravel(),
    }


def summary_tables(who: Table, responses: SiteResponses, stimuli: Stimuli) -> dict[str, Table]:
    """Return the tables that sum up the presentations, by name. Only those that apply are there.

    Parameters
    ----------
    who : dict
        The columns that name each site.
    responses : SiteResponses
    stimuli : Stimuli

    Returns
    -------
    dict
        `tuning`; `release` for pulses; `levels` if a label varies; `conditions` if there are several.
    """
    kinds = {"tuning": _tuning, "release": _release, "levels": _levels, "conditions": _conditions}
    tables = {}
    for name, blocks_of in kinds.items():
        blocks = [
            who | _shared_labels(stimuli, rows) | columns for rows, columns in blocks_of(responses, stimuli)
        ]
        if blocks:
            tables[name] = _site_by_site(blocks, len(responses.sites))
    return tables


def join_tables(tables: Iterable[Table]) -> Table:
    """Put tables with the same columns one below the other."""
    tables = list(tables)
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _site_by_site(blocks: list[Table], n_sites: int) -> Table:
    """Join blocks with a row for each site, so that a site's rows lie together."""
    return {
        name: np.stack([np.broadcast_to(block[name], n_sites) for block in blocks], axis=1).ravel()
        for name in blocks[0]
    }


def _shared_labels(stimuli: Stimuli, rows: np.ndarray) -> Table:
    names = dict.fromkeys([*stimuli.compared, *stimuli.from_sheet])
    return {name: summarize_label(stimuli.labels[name][row] for row in rows) for name in names}


Blocks = Iterator[tuple[np.ndarray, Table]]
"""Some presentations, and what they give for each site."""


def _tuning(responses: SiteResponses, stimuli: Stimuli) -> Blocks:
    for index, rows in enumerate(stimuli.conditions.values()):
        p_values = responses.p_values[:, index]
        q_values = statistics.q_values(p_values)
        columns = {"responsive": q_values <= FALSE_DISCOVERY_RATE, "p_value": p_values, "q_value": q_values}
        columns |= statistics.mean_response(responses.dff[:, rows])
        if np.isfinite(stimuli.direction_deg).any():
            columns |= statistics.tuning(responses.dff[:, rows], stimuli.direction_deg[rows])
        yield rows, columns


def _release(responses: SiteResponses, stimuli: Stimuli) -> Blocks:
    for rows in stimuli.conditions.values() if stimuli.are_pulses else ():
        firsts = rows[stimuli.pulse[rows] == 1]
        first_dff, first_noise_dff = responses.dff[:, firsts], known_mean(responses.noise_dff[:, firsts])
        for pulse in np.unique(stimuli.pulse[rows]).tolist():
            own = rows[stimuli.pulse[rows] == pulse]
            dff = first_dff if pulse == 1 else responses.dff[:, own]
            columns = {"pulse": pulse, **statistics.mean_response(dff)}
            columns |= statistics.release(dff, responses.success[:, own])
            columns |= statistics.ratio_to_first(dff, first_dff, first_noise_dff)
            yield own, columns | {"noise_dff": known_mean(responses.noise_dff[:, own])}


def _levels(responses: SiteResponses, stimuli: Stimuli) -> Blocks:
    for rows in stimuli.conditions.values():
        for label, levels in stimuli.levels(rows).items():
            for level, own in levels.items():
                yield own, {"label": label, "level": level, **statistics.mean_response(responses.dff[:, own])}


def _conditions(responses: SiteResponses, stimuli: Stimuli) -> Blocks:
    """Compare each condition with the first. Of trains only the first pulses count, as they are at rest."""
    (name, reference), *others = (
        (name, rows[stimuli.pulse[rows] <= 1]) for name, rows in stimuli.conditions.items()
    )
    dff, success, f0 = responses.dff, responses.success, responses.f0
    for _, rows in others:
        columns: Table = {"reference": name, "mean_dff": known_mean(dff[:, rows])}
        columns["reference_mean_dff"] = known_mean(dff[:, reference])
        columns |= statistics.change(dff[:, rows], dff[:, reference], "change_dff")
        if stimuli.are_pulses:
            now, before = (statistics.release(dff[:, each], success[:, each]) for each in (rows, reference))
            columns["release_probability"] = now["release_probability"]
            columns["reference_probability"] = before["release_probability"]
            columns |= statistics.probability_change(now, before)
        yield rows, columns | {"f0_ratio": known_mean(f0[:, rows]) / known_mean(f0[:, reference])}
