rule alignment_data:
    """Write one trial's motion as GIAnT does."""
    input:
        plan.needs("alignment_data"),
    output:
        plan.result("motion_correction/{trial}_ALIGNMENTDATA.h5"),
        plan.receipt("alignment_data/{trial}"),
    log:
        plan.log("alignment_data/{trial}"),
    params:
        **plan.params("alignment_data"),
    threads: plan.threads("alignment_data")
    resources:
        **plan.resources("alignment_data"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule trial_table:
    """Assemble the table of trials."""
    input:
        plan.needs("trial_table"),
    output:
        plan.result("trial_table.h5"),
        plan.receipt("trial_table"),
    log:
        plan.log("trial_table"),
    params:
        **plan.params("trial_table"),
    threads: plan.threads("trial_table")
    resources:
        **plan.resources("trial_table"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule summarize:
    """Join the trials' results in GIAnT's two summaries."""
    input:
        plan.needs("summarize"),
    output:
        plan.result("source_extraction/experiment_summary.h5"),
        plan.result("source_extraction/per_trial_summary.h5"),
        plan.receipt("summarize"),
    log:
        plan.log("summarize"),
    params:
        **plan.params("summarize"),
    priority: 1
    threads: plan.threads("summarize")
    resources:
        **plan.resources("summarize"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule report:
    """Write the report."""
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
