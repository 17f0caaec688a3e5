rule register:
    """Find every frame's shift, and write the binned registered movie."""
    input:
        plan.needs("register"),
    output:
        plan.result(paths.REGISTRATION),
        plan.receipt("register/{trial}"),
    log:
        plan.log("register/{trial}"),
    params:
        **plan.params("register"),
    priority: 1
    threads: plan.threads("register")
    resources:
        **plan.resources("register"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule align:
    """Place an imaging path's trials on one canvas."""
    input:
        plan.needs("align"),
    output:
        plan.result(paths.ALIGNMENT),
        plan.receipt("align/path{path}"),
    log:
        plan.log("align/path{path}"),
    params:
        **plan.params("align"),
    priority: 1
    threads: plan.threads("align")
    resources:
        **plan.resources("align"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND
