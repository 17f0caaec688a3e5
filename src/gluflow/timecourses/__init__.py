"""Time courses: baselines, kinetics and events."""
