rule measure:
    """Find one movie's ROIs, and write their traces."""
    input:
        plan.needs("measure"),
    output:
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
    """Join the movies' tables, and write the report."""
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
