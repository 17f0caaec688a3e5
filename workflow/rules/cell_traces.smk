include: "calcium.smk"
