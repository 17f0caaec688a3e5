rule annotations:
    """Import the user's ROIs, and place them on the common canvas."""
    input:
        plan.needs("annotations"),
    output:
        plan.result("annotations/annotations.h5"),
        plan.receipt("annotations"),
    log:
        plan.log("annotations"),
    params:
        **plan.params("annotations"),
    priority: 1
    threads: plan.threads("annotations")
    resources:
        **plan.resources("annotations"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule annotate:
    """Write the page on which ROIs are drawn."""
    input:
        plan.needs("annotate"),
    output:
        plan.result("annotate.html"),
        plan.receipt("annotate"),
    log:
        plan.log("annotate"),
    params:
        **plan.params("annotate"),
    threads: plan.threads("annotate")
    resources:
        **plan.resources("annotate"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND
