"""The main assay. Its stages lie one level up, since other assays share several."""
