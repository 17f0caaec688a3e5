"""The whole config: shared settings, YAML and sample sheets."""
