rule export_tables:
    """Write sources, events and dF/F as tables, and the sources as ImageJ ROIs."""
    input:
        plan.needs("export_tables"),
    output:
        plan.result("exports/sources.csv"),
        plan.result("exports/events.csv"),
        plan.receipt("export_tables"),
    log:
        plan.log("export_tables"),
    params:
        **plan.params("export_tables"),
    threads: plan.threads("export_tables")
    resources:
        **plan.resources("export_tables"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule export_nwb:
    """Write the NWB file."""
    input:
        plan.needs("export_nwb"),
    output:
        plan.result("exports/experiment.nwb"),
        plan.receipt("export_nwb"),
    log:
        plan.log("export_nwb"),
    params:
        **plan.params("export_nwb"),
    threads: plan.threads("export_nwb")
    resources:
        **plan.resources("export_nwb"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND


rule export_movie:
    """Write one trial's registered movie at the full frame rate."""
    input:
        plan.needs("export_movie"),
    output:
        plan.result("work/exported/{trial}.done"),
        plan.receipt("export_movie/{trial}"),
    log:
        plan.log("export_movie/{trial}"),
    params:
        **plan.params("export_movie"),
    threads: plan.threads("export_movie")
    resources:
        **plan.resources("export_movie"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND
