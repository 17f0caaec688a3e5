"""Plain value types: all that the formats and the science share."""
