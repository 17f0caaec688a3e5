"""What the calcium assays share: checking, opening and registering movies, and joining their reports."""
