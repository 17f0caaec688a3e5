rule well:
    """Find a well's synapses, and write the masks and six tables of each of its analyses."""
    input:
        plan.needs("well"),
    output:
        plan.receipt("well/{trial}"),
    log:
        plan.log("well/{trial}"),
    params:
        **plan.params("well"),
    threads: plan.threads("well")
    resources:
        **plan.resources("well"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule layouts:
    """Place the movies on their plates, and fetch layouts by barcode."""
    input:
        plan.needs("layouts"),
    output:
        plan.result("work/synapse_plate/layouts.json"),
        plan.receipt("layouts"),
    log:
        plan.log("layouts"),
    params:
        **plan.params("layouts"),
    threads: plan.threads("layouts")
    resources:
        **plan.resources("layouts"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule report:
    """Join the wells of each plate into tables, dose-response curves and pages."""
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
