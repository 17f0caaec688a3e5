"""Motion within a trial, and the offsets between trials."""
