ANALYSES = "work/synapse_plate/{trial}"
LAYOUTS = "work/synapse_plate/layouts.json"


rule well:
    """Find a well's synapses. Each analysis also leaves its masks and six tables in synapse_plate/."""
    input:
        **steps.well.reads(raw=True),
    output:
        analyses=directory(steps.well.writes(ANALYSES)),
        record=steps.well.record,
    log:
        steps.well.log,
    params:
        **steps.well.params,
    threads: steps.well.threads
    resources:
        **steps.well.resources,
    retries: pipeline.retries
    run:
        steps.well.run(wildcards, input, output, threads)


rule layouts:
    """Place the movies on their plates, and fetch layouts by barcode."""
    input:
        **steps.layouts.reads(),
    output:
        layouts=steps.layouts.writes(LAYOUTS),
        record=steps.layouts.record,
    log:
        steps.layouts.log,
    params:
        **steps.layouts.params,
    localrule: True
    threads: steps.layouts.threads
    resources:
        **steps.layouts.resources,
    retries: pipeline.retries
    run:
        steps.layouts.run(wildcards, input, output, threads)


rule report:
    """Join the wells of each plate into tables, dose-response curves and pages."""
    input:
        **steps.report.reads(analyses=ANALYSES, layouts=LAYOUTS),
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
