"""What the page needs to edit the curation, and what the verdict says of it."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gluflow.assays.glutamate.curation import PLACE_DECIMALS
from gluflow.assays.glutamate.exports.curated import Curated, trial_corners_px
from gluflow.assays.glutamate.exports.source_tables import origins
from gluflow.assays.glutamate.report.sources import TOPIC, source_keys
from gluflow.config.root import Settings
from gluflow.io.giant.results import Results
from gluflow.report.packing import to_json
from gluflow.report.page import counted
from gluflow.report.parts import Part


def curation_part(results: Results, curated: Mapping[int, Curated], settings: Settings) -> Part:
    """Return every source's place, and the edits that this run has applied, from which the page starts."""
    places, landmarks = {}, {}
    applied: dict[str, list[Any]] = {"rejected": [], "merges": [], "added": []}
    for number, path in results.paths.items():
        keys = np.array(source_keys(path, many_paths=len(results.paths) > 1), object)
        for source, place_px in enumerate(path.coords_px.round(PLACE_DECIMALS).tolist()):
            places[keys[source]] = [number, source + 1, *place_px]
        for name, corner_px in list(trial_corners_px(path, settings).items())[:1]:
            landmarks[number] = [name, *corner_px.tolist()]
        applied["rejected"] += keys[curated[number].rejected].tolist()
        for source in np.flatnonzero(origins(path) == "merged").tolist():
            members = keys[path.merged_into == source + 1].tolist()
            applied["merges"].append({"key": keys[source], "members": members})
        for source in np.flatnonzero(origins(path) == "added").tolist():
            place_px = path.details["added_px"][source].round(PLACE_DECIMALS).tolist()
            applied["added"].append({"key": keys[source], "path": number, "place": place_px})
    data = {"topic": TOPIC, "places": places, "landmarks": landmarks, "applied": applied}
    # The browser keeps unsaved work under this name, so that no other report shows it.
    return Part("curation", data | {"identity": hashlib.sha256(to_json(data).encode()).hexdigest()[:24]})


def curation_notes(results: Results, curated: Mapping[int, Curated]) -> Iterator[str]:
    """Yield what the curation file has done."""
    made = np.concatenate([origins(path) for path in results.paths.values()])
    n_kept = sum(int(each.kept.sum()) for each in curated.values())
    n_rejected = sum(int(each.rejected.sum()) for each in curated.values())
    n_merged = sum(int(np.count_nonzero(path.merged_into)) for path in results.paths.values())
    done = [f"rejects {counted(n_rejected, 'source')}"]
    done += [f"merges {n_merged} into {np.sum(made == 'merged')}"] if n_merged else []
    done += [f"adds {np.sum(made == 'added')}"] if "added" in made else []
    yield f"Your curation {', and '.join(done)}. The exports hold {n_kept}."
    if any(each.by_number for each in curated.values()):
        yield (
            "The curation file names sources by number alone, and a rerun may renumber them. Save it again "
            "from this report, which records their places."
        )
