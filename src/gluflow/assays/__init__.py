"""One folder an assay. Each has its settings, science, stages, report and simulator, and imports no other."""
