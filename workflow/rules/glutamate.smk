include: "extraction.smk"
include: "summaries.smk"
include: "exports.smk"
