# Rules that the summaries wait for have a priority, so that the small jobs fill idle cores.
from gluflow.assays.glutamate.steps import shape_files

ALIGNMENT_DATA = "motion_correction/{trial}_ALIGNMENTDATA.h5"
ALIGNMENT = "work/alignment/path{path}.zarr.zip"
ANNOTATIONS = "annotations/annotations.h5"
EVIDENCE = "work/evidence/{trial}.zarr.zip"
SOURCES = "work/sources/path{path}.zarr.zip"
TRACES = "work/traces/{trial}.zarr.zip"
ROI_TRACES = "work/roi_traces/{trial}.zarr.zip"
TRIAL_TABLE = "trial_table.h5"
SUMMARY = "source_extraction/experiment_summary.h5"
PER_TRIAL_SUMMARY = "source_extraction/per_trial_summary.h5"
RESPONSES = "work/responses.zarr.zip"
NWB = "exports/experiment.nwb"
# exports/RoiSet.zip and exports/labels.tif, or such a pair for each imaging path.
PATHS = pipeline.imaging_paths()
SHAPES = [file for path in PATHS for file in shape_files(path, len(PATHS))]


include: "registration.smk"


rule alignment_data:
    """Write one trial's motion as GIAnT does. A usable SLAP2 trial also gets its registered movie."""
    input:
        **steps.alignment_data.reads(raw=True, registration=REGISTRATION, alignment=ALIGNMENT),
    output:
        alignment_data=steps.alignment_data.writes(ALIGNMENT_DATA),
        record=steps.alignment_data.record,
    log:
        steps.alignment_data.log,
    params:
        **steps.alignment_data.params,
    threads: steps.alignment_data.threads
    resources:
        **steps.alignment_data.resources,
    retries: pipeline.retries
    run:
        steps.alignment_data.run(wildcards, input, output, threads)


rule align:
    """Place an imaging path's trials on one canvas."""
    input:
        **steps.align.reads(registration=REGISTRATION),
    output:
        alignment=steps.align.writes(ALIGNMENT),
        record=steps.align.record,
    log:
        steps.align.log,
    params:
        **steps.align.params,
    priority: 1
    threads: steps.align.threads
    resources:
        **steps.align.resources,
    retries: pipeline.retries
    run:
        steps.align.run(wildcards, input, output, threads)


rule annotations:
    """Import the user's ROIs, and place them on the common canvas."""
    input:
        **steps.annotations.reads(registration=REGISTRATION, alignment=ALIGNMENT),
    output:
        annotations=steps.annotations.writes(ANNOTATIONS),
        record=steps.annotations.record,
    log:
        steps.annotations.log,
    params:
        **steps.annotations.params,
    priority: 1
    localrule: True
    threads: steps.annotations.threads
    resources:
        **steps.annotations.resources,
    retries: pipeline.retries
    run:
        steps.annotations.run(wildcards, input, output, threads)


rule annotate:
    """Write the page on which ROIs are drawn."""
    input:
        **steps.annotate.reads(
            registration=REGISTRATION,
            alignment_data=ALIGNMENT_DATA,
            alignment=ALIGNMENT,
            annotations=ANNOTATIONS,
        ),
    output:
        page=steps.annotate.writes("annotate.html"),
        record=steps.annotate.record,
    log:
        steps.annotate.log,
    params:
        **steps.annotate.params,
    threads: steps.annotate.threads
    resources:
        **steps.annotate.resources,
    retries: pipeline.retries
    run:
        steps.annotate.run(wildcards, input, output, threads)


rule evidence:
    """Gather one trial's evidence of release."""
    input:
        **steps.evidence.reads(raw=True, registration=REGISTRATION, alignment=ALIGNMENT),
    output:
        evidence=steps.evidence.writes(EVIDENCE),
        record=steps.evidence.record,
    log:
        steps.evidence.log,
    params:
        **steps.evidence.params,
    priority: 1
    threads: steps.evidence.threads
    resources:
        **steps.evidence.resources,
    retries: pipeline.retries
    run:
        steps.evidence.run(wildcards, input, output, threads)


rule choose:
    """Accept an imaging path's sources against a calibrated null."""
    input:
        **steps.choose.reads(raw=True, registration=REGISTRATION, alignment=ALIGNMENT, evidence=EVIDENCE),
    output:
        sources=steps.choose.writes(SOURCES),
        record=steps.choose.record,
    log:
        steps.choose.log,
    params:
        **steps.choose.params,
    priority: 1
    threads: steps.choose.threads
    resources:
        **steps.choose.resources,
    retries: pipeline.retries
    run:
        steps.choose.run(wildcards, input, output, threads)


rule extract:
    """Demix one trial's traces of the sources."""
    input:
        **steps.extract.reads(
            raw=True,
            registration=REGISTRATION,
            alignment=ALIGNMENT,
            evidence=EVIDENCE,
            sources=SOURCES,
        ),
    output:
        traces=steps.extract.writes(TRACES),
        record=steps.extract.record,
    log:
        steps.extract.log,
    params:
        **steps.extract.params,
    priority: 1
    threads: steps.extract.threads
    resources:
        **steps.extract.resources,
    retries: pipeline.retries
    run:
        steps.extract.run(wildcards, input, output, threads)


rule roi_traces:
    """Measure one trial's traces of the user's ROIs."""
    input:
        **steps.roi_traces.reads(
            raw=True,
            registration=REGISTRATION,
            alignment=ALIGNMENT,
            annotations=ANNOTATIONS,
        ),
    output:
        roi_traces=steps.roi_traces.writes(ROI_TRACES),
        record=steps.roi_traces.record,
    log:
        steps.roi_traces.log,
    params:
        **steps.roi_traces.params,
    threads: steps.roi_traces.threads
    resources:
        **steps.roi_traces.resources,
    retries: pipeline.retries
    run:
        steps.roi_traces.run(wildcards, input, output, threads)


rule trial_table:
    """Assemble the table of trials."""
    input:
        **steps.trial_table.reads(
            registration=REGISTRATION,
            alignment_data=ALIGNMENT_DATA,
            alignment=ALIGNMENT,
        ),
    output:
        trial_table=steps.trial_table.writes(TRIAL_TABLE),
        record=steps.trial_table.record,
    log:
        steps.trial_table.log,
    params:
        **steps.trial_table.params,
    localrule: True
    threads: steps.trial_table.threads
    resources:
        **steps.trial_table.resources,
    retries: pipeline.retries
    run:
        steps.trial_table.run(wildcards, input, output, threads)


rule summarize:
    """Join the trials' results in GIAnT's two summaries."""
    input:
        **steps.summarize.reads(
            raw=True,
            registration=REGISTRATION,
            alignment_data=ALIGNMENT_DATA,
            alignment=ALIGNMENT,
            annotations=ANNOTATIONS,
            sources=SOURCES,
            traces=TRACES,
            roi_traces=ROI_TRACES,
        ),
    output:
        summary=steps.summarize.writes(SUMMARY),
        per_trial_summary=steps.summarize.writes(PER_TRIAL_SUMMARY),
        record=steps.summarize.record,
    log:
        steps.summarize.log,
    params:
        **steps.summarize.params,
    priority: 1
    threads: steps.summarize.threads
    resources:
        **steps.summarize.resources,
    retries: pipeline.retries
    run:
        steps.summarize.run(wildcards, input, output, threads)


rule responses:
    """Measure the responses to the stimuli. Further tables, and the response image, depend on their kind."""
    input:
        **steps.responses.reads(
            raw=True,
            registration=REGISTRATION,
            alignment=ALIGNMENT,
            summary=SUMMARY,
            per_trial_summary=PER_TRIAL_SUMMARY,
        ),
    output:
        responses=steps.responses.writes(RESPONSES),
        stimuli=steps.responses.writes("responses/stimuli.csv"),
        presentations=steps.responses.writes("responses/presentations.csv"),
        tuning=report(steps.responses.writes("responses/tuning.csv"), category="Tables"),
        record=steps.responses.record,
    log:
        steps.responses.log,
    params:
        **steps.responses.params,
    threads: steps.responses.threads
    resources:
        **steps.responses.resources,
    retries: pipeline.retries
    run:
        steps.responses.run(wildcards, input, output, threads)


rule export_tables:
    """Write sources and events as tables, the sources for ImageJ and, unless it is huge, dff.csv."""
    input:
        **steps.export_tables.reads(summary=SUMMARY, per_trial_summary=PER_TRIAL_SUMMARY),
    output:
        *map(steps.export_tables.writes, SHAPES),
        sources=report(steps.export_tables.writes("exports/sources.csv"), category="Tables"),
        events=steps.export_tables.writes("exports/events.csv"),
        trials=steps.export_tables.writes("exports/trials.csv"),
        record=steps.export_tables.record,
    log:
        steps.export_tables.log,
    params:
        **steps.export_tables.params,
    threads: steps.export_tables.threads
    resources:
        **steps.export_tables.resources,
    retries: pipeline.retries
    run:
        steps.export_tables.run(wildcards, input, output, threads)


rule export_nwb:
    """Write the NWB file."""
    input:
        **steps.export_nwb.reads(summary=SUMMARY, per_trial_summary=PER_TRIAL_SUMMARY, responses=RESPONSES),
    output:
        nwb=steps.export_nwb.writes(NWB),
        record=steps.export_nwb.record,
    log:
        steps.export_nwb.log,
    params:
        **steps.export_nwb.params,
    threads: steps.export_nwb.threads
    resources:
        **steps.export_nwb.resources,
    retries: pipeline.retries
    run:
        steps.export_nwb.run(wildcards, input, output, threads)


rule band_files:
    """Write a band scan's summary by DMD, and its look-up table, as newer GIAnT does."""
    input:
        **steps.band_files.reads(raw=True, summary=SUMMARY, per_trial_summary=PER_TRIAL_SUMMARY),
    output:
        record=steps.band_files.record,
    log:
        steps.band_files.log,
    params:
        **steps.band_files.params,
    threads: steps.band_files.threads
    resources:
        **steps.band_files.resources,
    retries: pipeline.retries
    run:
        steps.band_files.run(wildcards, input, output, threads)


rule export_movie:
    """Write a usable trial's registered movie at the full frame rate, into motion_correction/."""
    input:
        **steps.export_movie.reads(raw=True, registration=REGISTRATION),
    output:
        record=steps.export_movie.record,
    log:
        steps.export_movie.log,
    params:
        **steps.export_movie.params,
    threads: steps.export_movie.threads
    resources:
        **steps.export_movie.resources,
    retries: pipeline.retries
    run:
        steps.export_movie.run(wildcards, input, output, threads)


rule export_full_movie:
    """Write a usable trial's every frame on the common canvas, into exports/movies/."""
    input:
        **steps.export_full_movie.reads(raw=True, registration=REGISTRATION, alignment=ALIGNMENT),
    output:
        record=steps.export_full_movie.record,
    log:
        steps.export_full_movie.log,
    params:
        **steps.export_full_movie.params,
    threads: steps.export_full_movie.threads
    resources:
        **steps.export_full_movie.resources,
    retries: pipeline.retries
    run:
        steps.export_full_movie.run(wildcards, input, output, threads)


rule export_binned_movies:
    """Write the usable trials' binned movies on the common canvas, into exports/movies/."""
    input:
        **steps.export_binned_movies.reads(
            registration=REGISTRATION,
            alignment_data=ALIGNMENT_DATA,
            alignment=ALIGNMENT,
        ),
    output:
        record=steps.export_binned_movies.record,
    log:
        steps.export_binned_movies.log,
    params:
        **steps.export_binned_movies.params,
    threads: steps.export_binned_movies.threads
    resources:
        **steps.export_binned_movies.resources,
    retries: pipeline.retries
    run:
        steps.export_binned_movies.run(wildcards, input, output, threads)


rule report:
    """Write the report and the verdict."""
    input:
        **steps.report.reads(
            registration=REGISTRATION,
            alignment=ALIGNMENT,
            annotations=ANNOTATIONS,
            sources=SOURCES,
            traces=TRACES,
            trial_table=TRIAL_TABLE,
            summary=SUMMARY,
            per_trial_summary=PER_TRIAL_SUMMARY,
            responses=RESPONSES,
            nwb=NWB,
        ),
    output:
        page=report(steps.report.writes("report.html"), category="Report"),
        verdict=steps.report.writes("verdict.json"),
        record=steps.report.record,
    log:
        steps.report.log,
    params:
        **steps.report.params,
    threads: steps.report.threads
    resources:
        **steps.report.resources,
    retries: pipeline.retries
    run:
        steps.report.run(wildcards, input, output, threads)
