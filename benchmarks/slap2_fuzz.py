"""Fuzz the SLAP2 parsers under a memory cap: `python benchmarks/slap2_fuzz.py [CASES]`.

Every damaged file must give frames or a GluflowError, quickly. Anything else ends the run with a traceback.
"""

import faulthandler
import logging
import resource
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from gluflow.assays.glutamate.simulate.slap2_files import (
    Scan,
    pack_cycles,
    pack_header,
    write_meta,
    write_reference,
)
from gluflow.assays.glutamate.slap2.trials import find_trials
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.slap2.epochs import describe
from gluflow.io.slap2.reference import open_reference
from gluflow.steps.slap2_frames import open_frames

MEMORY_CAP_BYTES = 2 * 2**30
LONGEST_CASE_S = 30
WORDS = [0, 1, 2, 2**15, 2**16, 2**24, 2**27, 2**31 - 1, 2**31, 2**32 - 1]


def write_originals(folder, newer_meta):
    lines = [np.array(ids, int) for ids in ([10, 9, 11], [], [18, 48 + 17], [9, 19, 27])]
    members = np.array([[17, 25], [65, 65]])
    scan = Scan(lines, channels=2, field_shape=(6, 8), members=members, newer_meta=newer_meta)
    folder.mkdir()
    write_meta(folder / "a_DMD1.meta", scan)
    write_reference(folder / "a_DMD1-REFERENCE.tif", np.ones((3, 2, 6, 8)), np.arange(3), 1)
    for cycle in (0, 20):
        cycles = pack_cycles(scan, np.ones((20, 2, 8)), 4 * cycle * scan.line_period_s)
        (folder / f"a_DMD1-CYCLE-{cycle:06d}.dat").write_bytes(pack_header(scan) + cycles.tobytes())
    return sorted(folder.iterdir())


def damage(raw, rng):
    spoilt = bytearray(raw)
    for _ in range(rng.integers(1, 5)):
        place = rng.integers(rng.choice([min(400, len(raw)), len(raw)]) - 4)
        if rng.random() < 0.5:
            spoilt[place] = rng.integers(256)
        else:
            spoilt[place // 4 * 4 : place // 4 * 4 + 4] = int(rng.choice(WORDS)).to_bytes(4, "little")
    return spoilt[: rng.integers(len(raw))] if rng.random() < 0.1 else spoilt


def read_all(folder):
    settings = Settings(slap2={"integration_rois": True, "undo_online_shifts": True})
    try:
        describe(folder / "a_DMD1.meta")
        for trial in find_trials(folder, settings):
            open_frames(trial, settings).read(0, 100)
        open_reference(folder / "a_DMD1-REFERENCE.tif").read()
    except GluflowError:
        return "refused"
    return "read"


def main(cases):
    logging.getLogger("tifffile").disabled = True
    outcomes, slowest_s = Counter(), 0.0
    with tempfile.TemporaryDirectory() as scratch:
        files = [
            file for newer in (False, True) for file in write_originals(Path(scratch, str(newer)), newer)
        ]
        assert read_all(files[0].parent) == "read"
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP_BYTES, MEMORY_CAP_BYTES))
        for seed in range(cases):
            file = files[seed % len(files)]
            raw, began = file.read_bytes(), time.process_time()
            file.write_bytes(damage(raw, np.random.default_rng(seed)))
            faulthandler.dump_traceback_later(LONGEST_CASE_S, exit=True)
            outcomes[f"{file.suffix} {read_all(file.parent)}"] += 1
            slowest_s = max(slowest_s, time.process_time() - began)
            file.write_bytes(raw)
    print(dict(sorted(outcomes.items())), f"slowest {slowest_s:.2f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 4000)
