"""The steps that every assay may use, and the reading of trials and ROIs behind them."""
