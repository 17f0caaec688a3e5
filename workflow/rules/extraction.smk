rule evidence:
    """Gather one trial's evidence of release."""
    input:
        plan.needs("evidence"),
    output:
        plan.result(paths.EVIDENCE),
        plan.receipt("evidence/{trial}"),
    log:
        plan.log("evidence/{trial}"),
    params:
        **plan.params("evidence"),
    priority: 1
    threads: plan.threads("evidence")
    resources:
        **plan.resources("evidence"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule choose:
    """Accept sources against a calibrated null."""
    input:
        plan.needs("choose"),
    output:
        plan.result(paths.SOURCES),
        plan.receipt("choose/path{path}"),
    log:
        plan.log("choose/path{path}"),
    params:
        **plan.params("choose"),
    priority: 1
    threads: plan.threads("choose")
    resources:
        **plan.resources("choose"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule extract:
    """Demix one trial's traces of the sources."""
    input:
        plan.needs("extract"),
    output:
        plan.result(paths.TRACES),
        plan.receipt("extract/{trial}"),
    log:
        plan.log("extract/{trial}"),
    params:
        **plan.params("extract"),
    priority: 1
    threads: plan.threads("extract")
    resources:
        **plan.resources("extract"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule roi_traces:
    """Measure one trial's traces of the user's ROIs."""
    input:
        plan.needs("roi_traces"),
    output:
        plan.result(paths.ROI_TRACES),
        plan.receipt("roi_traces/{trial}"),
    log:
        plan.log("roi_traces/{trial}"),
    params:
        **plan.params("roi_traces"),
    threads: plan.threads("roi_traces")
    resources:
        **plan.resources("roi_traces"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND
