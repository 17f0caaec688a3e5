"""No ordinary mistake costs a result or a file of the user's.

Most tests here replace the science by steps that write a hash of all that they read. A stale or mixed result
then differs from a clean run's, as a real one would, and a run takes a tenth of a second.
"""

import hashlib
import itertools
import logging
import os
import random
import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from gluflow.cli.progress import Watcher
from gluflow.cli.status import clean, status
from gluflow.config.loading import load_request
from gluflow.errors import GluflowError
from gluflow.io import files
from gluflow.pipeline import activity, execute, records
from gluflow.pipeline.compare import compare_results
from gluflow.pipeline.replaced import shelves
from gluflow.pipeline.run import Run
from gluflow.pipeline.status import survey
from gluflow.steps.frames import open_frames

from ..wiring import run_job

RATE = {"acquisition.frame_rate_hz": 100}
SETTINGS = {
    "acquisition.frame_rate_hz": (100, 10),
    "registration.bin_frames": (4, 8),
    "extraction.decay_s": (0.03, 0.05),
    "acquisition.pixel_size_um": (None, 0.5),
    "export.event_threshold_sd": (3, 5),
}
OWN_FILES = (
    "notes.txt",
    "report.html",
    "provenance.json",
    "exports/dff.csv",
    "exports/mine.csv",
    "work/groups/a.txt",
)


class Killed(BaseException):
    pass


def hashing_step(name):
    def step(job):
        read = [file.read_bytes() for by_trial in job.inputs.values() for file in by_trial.values()]
        settings, extras = job.settings, []
        if name in ("register", "evidence", "extract"):
            read += [Path(job.trial.files[0]).read_bytes(), settings.acquisition.frame_rate_hz]
        if name == "register":
            extras = [f"motion_correction/{job.trial.id}-{settings.registration.bin_frames}x.tif"]
        if name == "evidence":
            read.append(settings.extraction.decay_s)
        if name == "summarize":
            read.append(settings.acquisition.pixel_size_um)
        if name == "export_tables":
            curation = settings.export.curation
            read += [settings.export.event_threshold_sd, curation and Path(curation).read_text()]
            extras = ["exports/dff.csv"]
        targets = {
            file.name: file for file in (*job.outputs.values(), *(job.extras / each for each in extras))
        }
        for label, file in targets.items():
            with files.atomic_path(file) as partial:
                partial.write_text(hashlib.sha256(repr((name, label, extras, read)).encode()).hexdigest())

    return step


def write_movie(path, seed):
    path.parent.mkdir(parents=True, exist_ok=True)
    frames = np.random.default_rng(seed).integers(0, 999, (20, 8, 8), "u2")
    tifffile.imwrite(path, frames, photometric="minisblack", metadata=None)


def finished_files(out):
    """The contents of what the jobs with a record have left."""
    found = ((out, file, record) for record in records.read_records(out).values() for file in record.files)
    return {file: (out / file).read_bytes() for out, file, record in found if record.vouches_for(out, file)}


def shown_results(out):
    others = ("work", "logs", "replaced", "user_files", "config.yaml", "provenance.json")
    found = {str(file.relative_to(out)): file for file in out.rglob("[!.]*") if file.is_file()}
    contents = {name: file.read_bytes() for name, file in found.items() if not name.startswith(others)}
    return {name: content for name, content in contents.items() if not content.startswith(b"mine")}


def all_contents(out):
    return {file.read_bytes() for file in out.rglob("*") if file.is_file()}


@pytest.fixture
def project(tmp_path, monkeypatch, run_stages, caplog):
    """Three movies that count as large, and a `run` with hashing steps."""
    caplog.set_level(logging.INFO, "gluflow.pipeline")
    resolve = lambda function: hashing_step(function.partition(":")[2])  # noqa: E731
    monkeypatch.setattr(execute, "pkgutil", SimpleNamespace(resolve_name=resolve))
    for name, value in {"WHOLE_BYTES": 1000, "PIECES": 2, "PIECE_BYTES": 400}.items():
        monkeypatch.setattr(files, name, value)
    home = SimpleNamespace(raw=tmp_path / "home/raw", out=tmp_path / "home/results")
    home.run = lambda values=None: run_stages(home.raw, home.out, RATE | (values or {}))
    for number in (1, 2, 3):
        write_movie(home.raw / f"t{number}.tif", number)
    return home


class Blunderer:
    """Makes mistakes in a project, and knows what must still be found in its results."""

    def __init__(self, project, chance, monkeypatch):
        self.project, self.chance, self.monkeypatch = project, chance, monkeypatch
        self.archive = project.raw.parents[1] / "archive"
        self.values, self.owed, self.numbers = {}, set(), itertools.count()

    def mistype(self):
        name = self.chance.choice(list(SETTINGS))
        self.values[name] = self.chance.choice(SETTINGS[name])

    def archive_movies(self):
        self.archive.mkdir(exist_ok=True)
        for movie in sorted(self.project.raw.iterdir())[self.chance.randrange(3) :]:
            movie.replace(self.archive / movie.name)

    def fetch_movies(self):
        for movie in self.archive.glob("*"):
            shutil.copyfile(movie, self.project.raw / movie.name)
            movie.unlink()

    def swap_movie(self):
        write_movie(self.project.raw / "t2.tif", self.chance.randrange(10, 13))

    def copy_project(self):
        home = self.project.raw.parent
        copy = shutil.copytree(home, home.with_name(f"copy{next(self.numbers)}"), copy_function=shutil.copy)
        shutil.rmtree(home)
        self.project.raw, self.project.out = copy / "raw", copy / "results"

    def delete_work(self):
        work = self.project.out / "work"
        self.owed -= all_contents(work)
        shutil.rmtree(work, ignore_errors=True)

    def truncate_result(self):
        if names := sorted(finished_files(self.project.out)):
            self._write(self.chance.choice(names), b"")

    def save_own_file(self):
        name = self.chance.choice([name for name in OWN_FILES if name != "provenance.json"])
        content = f"mine {next(self.numbers)}".encode()
        self._write(name, content)
        self.owed.add(content)

    def run(self, kill_after=None):
        """Run, and be killed before that many renames and deletions."""
        count = itertools.count()

        def mortal(function):
            def call(*arguments, **options):
                if kill_after is not None and next(count) >= kill_after:
                    raise Killed
                return function(*arguments, **options)

            return call

        with self.monkeypatch.context() as patch:
            for name in ("rename", "replace", "unlink"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            try:
                self.project.run(self.values)
            except Killed:
                pass
            except GluflowError:
                assert list(self.archive.glob("*")), "refused although all the data is there"
        self.owed |= set(finished_files(self.project.out).values())
        assert self.owed <= all_contents(self.project.out)

    def _write(self, name, content):
        file = self.project.out / name
        file.parent.mkdir(parents=True, exist_ok=True)
        self.owed -= {file.read_bytes()} if file.exists() else set()
        file.write_bytes(content)


MISTAKES = ["mistype"] * 3 + ["archive_movies", "fetch_movies", "swap_movie", "copy_project"]
MISTAKES += ["delete_work", "truncate_result", "save_own_file"]


@pytest.mark.parametrize("seed", range(10))
def test_random_mistakes_and_kills_lose_nothing_and_end_as_a_clean_run(
    project, run_stages, monkeypatch, tmp_path, seed
):
    chance = random.Random(seed)
    user = Blunderer(project, chance, monkeypatch)
    user.run()
    for _ in range(10):
        getattr(user, chance.choice(MISTAKES))()
        user.run(kill_after=chance.choice([None, chance.randrange(80), chance.randrange(300)]))
    user.fetch_movies()
    user.run()
    run_stages(project.raw, tmp_path / "clean", RATE | user.values)
    assert shown_results(project.out) == shown_results(tmp_path / "clean")
    clean(project.out, remove=True)
    assert {content for content in user.owed if content.startswith(b"mine")} <= all_contents(project.out)
    assert project.run(user.values) == []


def test_a_kill_while_results_change_places_costs_no_job(project, monkeypatch):
    user = Blunderer(project, random.Random(0), monkeypatch)
    project.run({"acquisition.frame_rate_hz": 10})
    project.run()
    for kill_after in range(0, 260, 13):
        user.values = {"acquisition.frame_rate_hz": 10}
        user.run(kill_after)
        assert project.run() == []
    assert project.run({"acquisition.frame_rate_hz": 10}) == []


def test_a_mistyped_rate_is_told_and_undone_and_old_results_are_listed_and_removed(project, caplog, capsys):
    project.run()
    right = shown_results(project.out)
    project.run({"acquisition.frame_rate_hz": 10})
    (shelf,) = shelves(project.out)
    assert "`acquisition.frame_rate_hz` from 100.0 to 10.0" in caplog.text
    assert "To be redone: register (3)" in caplog.text and str(shelf.folder) in caplog.text
    assert right.items() <= shown_results(shelf.folder).items()
    assert not any(Run(load_request([shelf.folder / "config.yaml"])).pending.values())
    assert project.run() == [] and shown_results(project.out) == right

    (shelf,) = shelves(project.out)
    (shelf.folder / "exports/events.csv").write_text("mine")
    status(project.out)
    clean(project.out)
    said = capsys.readouterr().out
    assert "Old results take" in said and "from 10.0 to 100.0" in said
    clean(project.out, remove=True)
    assert not shown_results(shelf.folder) and b"mine" in all_contents(shelf.folder)
    assert shown_results(project.out) == right


def test_an_edited_config_is_kept_and_does_not_pass_for_that_of_the_old_results(project):
    project.run()
    config = project.out / "config.yaml"
    config.write_text(config.read_text().replace("frame_rate_hz: 100.0", "frame_rate_hz: 10  # mine"))
    Run(load_request([config])).start()
    assert "frame_rate_hz: 100.0" in (shelves(project.out)[0].folder / "config.yaml").read_text()
    assert "# mine" in (project.out / "config.original.yaml").read_text()


def test_a_date_changes_nothing_but_an_edit_between_the_samples_does(project):
    project.run()
    for movie in project.raw.iterdir():
        os.utime(movie, (5, 5))
    assert project.run() == []
    content = bytearray((project.raw / "t2.tif").read_bytes())
    content[1200] ^= 1
    (project.raw / "t2.tif").write_bytes(content)
    assert [job for job in project.run() if job.startswith("register")] == ["register/t2"]


def test_archived_trials_stay_until_they_are_forgotten(project, caplog):
    project.run()
    whole = shown_results(project.out)
    (project.raw / "t3.tif").unlink()
    assert project.run() == [] and "The raw files of t3 are gone" in caplog.text
    assert "register/t1" in project.run({"acquisition.frame_rate_hz": 10})
    assert "goes on without those trials" in caplog.text
    assert project.run() == [] and shown_results(project.out) == whole
    project.run({"missing_trials": "forget"})
    assert project.run() == [] and not list(project.out.glob("motion_correction/t3*"))

    shutil.rmtree(project.raw)
    assert project.run({"export.event_threshold_sd": 5}) == ["export_tables", "report"]
    with pytest.raises(GluflowError, match=r"untouched, but this command needs them for: evidence.*curate"):
        project.run({"extraction.decay_s": 0.1})


def test_other_movies_in_place_of_archived_ones_are_neither_joined_to_them_nor_overlooked(project):
    project.run()
    shutil.rmtree(project.raw)
    write_movie(project.raw / "other.tif", 7)
    with pytest.raises(GluflowError, match="results of other data"):
        project.run()
    with pytest.raises(GluflowError, match="have 1 channel"):
        project.run({"extraction.activity_channel": 2})


def test_real_curation_needs_no_raw_data(run_stages, tiny_raw, tiny_results, tmp_path):
    raw, out = shutil.copytree(tiny_raw, tmp_path / "raw"), shutil.copytree(tiny_results, tmp_path / "out")
    assert run_stages(raw, out, RATE) == []
    shutil.rmtree(raw)
    (tmp_path / "curation.csv").write_text("source\n2\n")
    run_stages(raw, out, RATE | {"export.curation": str(tmp_path / "curation.csv")})
    n_rows = [len((each / "exports/sources.csv").read_text().splitlines()) for each in (tiny_results, out)]
    assert n_rows[1] == n_rows[0] - 1
    assert run_stages(raw, out, RATE | {"export.curation": None}) == []
    assert compare_results(out, tiny_results).differences == []


def test_curation_stays_until_it_is_removed_even_if_its_file_goes(project, tmp_path, caplog):
    project.run()
    plain, curation = shown_results(project.out), tmp_path / "curation.csv"
    curation.write_text("source\n2\n")
    project.run({"export.curation": str(curation)})
    assert project.run() == [] and "--set export.curation=" in caplog.text
    curation.unlink()
    assert project.run() == [] and project.run({"export.curation": None}) == []
    assert project.run() == [] and shown_results(project.out) == plain


def test_curation_is_not_applied_to_other_movies_under_the_same_names(project, tmp_path, caplog):
    (tmp_path / "curation.csv").write_text("source\n2\n")
    project.run({"export.curation": str(tmp_path / "curation.csv")})
    for number in (1, 2, 3):
        write_movie(project.raw / f"t{number}.tif", 10 + number)
    project.run()
    assert "changed: t1.tif, t2.tif, t3.tif" in caplog.text and "These are other movies" in caplog.text
    assert survey(project.out)[0].experiment.settings["export"]["curation"] is None


def test_a_first_run_keeps_the_files_that_it_finds(project):
    for name in (*OWN_FILES, "logs/report.log", "work/attempts/a.txt"):
        (project.out / name).parent.mkdir(parents=True, exist_ok=True)
        (project.out / name).write_text(f"mine {name}")
    before = all_contents(project.out)
    project.run()
    clean(project.out, remove=True)
    assert before <= all_contents(project.out)


def test_the_resolved_config_leaves_out_an_added_file_and_reports_a_changed_one(project, tmp_path, caplog):
    project.run()
    write_movie(project.raw / "t4.tif", 4)
    write_movie(project.raw / "t1.tif", 5)
    config, again = project.out / "config.yaml", {"out": str(tmp_path / "again")}
    assert [trial.name for trial in Run(load_request([config], again)).experiments[""].trials] == [
        "t1",
        "t2",
        "t3",
    ]
    assert (
        "left out: t4.tif" in caplog.text and "Changed since this config was written: t1.tif" in caplog.text
    )
    assert len(Run(load_request([config], again | {"data": [str(project.raw)]})).experiments[""].trials) == 4


def test_a_movie_that_changes_during_a_run_gives_no_result(project):
    run = Run(
        load_request(
            [], {"data": [str(project.raw)], "out": str(project.out), "acquisition": {"frame_rate_hz": 1}}
        )
    )
    run.start()
    write_movie(project.raw / "t1.tif", 9)
    with pytest.raises(AssertionError, match="changed or removed while the run was going on"):
        run_job(run, "", "register/t1")


def test_a_rerun_counts_only_its_own_jobs_and_a_long_job_shows_its_frames(project, monkeypatch, capsys):
    project.run()
    run = Run(load_request([project.out / "config.yaml"], {"registration": {"bin_frames": 3}}))
    run.claim()
    run.start()
    watcher, seen = Watcher(run), []
    assert not watcher.news().finished

    def long_step(job):
        frames = open_frames(job.trial, job.settings)
        frames.read(0, 20)
        frames.read(0, 5)
        for _ in range(2000):
            if "pass 2" in (doing := watcher.news().activities.get("register", "")):
                seen.append(doing)
                break
            time.sleep(0.01)
        status(project.out)
        hashing_step("register")(job)

    monkeypatch.setattr(activity, "REPORT_S", 0.01)
    monkeypatch.setattr(execute.pkgutil, "resolve_name", lambda function: long_step)
    run_job(run, "", "register/t2")
    run.release()
    assert seen[0].startswith("t2 pass 2, 5 of 20 frames read")
    assert "Running register/t2: pass 2, 5 of 20 frames" in capsys.readouterr().out
    assert watcher.news().finished == {"register": 1}
