OUTCOME = "work/astrocyte/{trial}.json"


include: "registration.smk"


rule measure:
    """Find one movie's ROIs, and write them and their traces into astrocyte/NAME/."""
    input:
        **steps.measure.reads(raw=True, registration=REGISTRATION),
    output:
        outcome=steps.measure.writes(OUTCOME),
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


rule report:
    """Write the report, and join the movies' tables in astrocyte/."""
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
