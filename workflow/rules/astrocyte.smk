include: "movie_assay.smk"
