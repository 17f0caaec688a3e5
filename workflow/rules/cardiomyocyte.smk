CELLS = "work/cardiomyocyte/{trial}.zarr.zip"


rule measure:
    """Find and measure the beats of every cell in one movie or file of traces."""
    input:
        **steps.measure.reads(raw=True),
    output:
        cells=steps.measure.writes(CELLS),
        record=steps.measure.record,
    log:
        steps.measure.log,
    params:
        **steps.measure.params,
    threads: steps.measure.threads
    resources:
        **steps.measure.resources,
    retries: pipeline.retries
    run:
        steps.measure.run(wildcards, input, output, threads)


rule report:
    """Write the report, and CalTrack's workbooks into cardiomyocyte/."""
    input:
        **steps.report.reads(cells=CELLS),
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


rule annotate:
    """Write the page on which ROIs are drawn."""
    input:
        **steps.annotate.reads(raw=True),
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
