rule measure:
    """Find and measure the beats of every cell in one movie or file of traces."""
    input:
        plan.needs("measure"),
    output:
        plan.result("work/cardiomyocyte/{trial}.zarr.zip"),
        plan.receipt("measure/{trial}"),
    log:
        plan.log("measure/{trial}"),
    params:
        **plan.params("measure"),
    threads: plan.threads("measure")
    resources:
        **plan.resources("measure"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule report:
    """Write CalTrack's workbooks and the report."""
    input:
        plan.needs("report"),
    output:
        plan.result("report.html"),
        plan.receipt("report"),
    log:
        plan.log("report"),
    params:
        **plan.params("report"),
    threads: plan.threads("report")
    resources:
        **plan.resources("report"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND
