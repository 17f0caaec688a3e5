rule grouped:
    """Run several short jobs of the rules above as one submission. A retry skips those that finished."""
    input:
        plan.needs("grouped"),
    output:
        touch(GROUP_MARK),
    log:
        "logs/groups/{group}.log",
    params:
        **plan.params("grouped"),
    threads: plan.threads("grouped")
    resources:
        **plan.resources("grouped"),
    conda:
        ENVIRONMENT
    shell:
        COMMAND
