include: "workflow/Snakefile"


# An included file's default target does not count.
rule gluflow:
    input:
        rules.all.input,
    default_target: True
