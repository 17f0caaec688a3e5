"""The main assay: its plan, and the stages from evidence to report."""
