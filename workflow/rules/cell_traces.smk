OUTCOME = "work/cell_traces/{trial}.json"
IMAGES = "work/cell_traces/{trial}.npz"


include: "registration.smk"


rule measure:
    """Find one movie's cells, and write them and their traces into cell_traces/."""
    input:
        **steps.measure.reads(raw=True, registration=REGISTRATION),
    output:
        outcome=steps.measure.writes(OUTCOME),
        images=steps.measure.writes(IMAGES),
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


rule annotate:
    """Write the page on which the cells are edited."""
    input:
        **steps.annotate.reads(images=IMAGES),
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


rule report:
    """Write the report, and join the movies' tables in cell_traces/."""
    input:
        **steps.report.reads(outcome=OUTCOME),
    output:
        page=report(steps.report.writes("report.html"), category="Report"),
        verdict=steps.report.writes("verdict.json"),
        record=steps.report.record,
    log:
        steps.report.log,
    params:
        **steps.report.params,
    localrule: True
    threads: steps.report.threads
    resources:
        **steps.report.resources,
    retries: pipeline.retries
    run:
        steps.report.run(wildcards, input, output, threads)
