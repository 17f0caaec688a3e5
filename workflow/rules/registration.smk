REGISTRATION = "work/registration/{trial}.zarr.zip"


rule register:
    """Find every frame's shift. A usable raster trial also gets its binned movie in motion_correction/."""
    input:
        **steps.register.reads(raw=True),
    output:
        registration=steps.register.writes(REGISTRATION),
        record=steps.register.record,
    log:
        steps.register.log,
    params:
        **steps.register.params,
    priority: 1
    threads: steps.register.threads
    resources:
        **steps.register.resources,
    retries: pipeline.retries
    run:
        steps.register.run(wildcards, input, output, threads)
