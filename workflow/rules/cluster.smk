from gluflow.pipeline.schedule import GROUP_DONE


rule grouped:
    """Run several short jobs of the rules above as one submission. A retry skips those that finished."""
    input:
        pipeline.group_inputs,
    output:
        touch(pipeline.path("", GROUP_DONE)),
    log:
        pipeline.path("", "logs/groups/{group}.log"),
    threads: lambda wildcards: pipeline.group(wildcards).threads
    resources:
        **pipeline.resources(pipeline.group),
    retries: pipeline.retries
    run:
        pipeline.run_group(wildcards, str(log))
