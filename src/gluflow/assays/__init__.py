"""One folder an assay. Each has its settings, science, steps, report and simulator, and imports no other."""
