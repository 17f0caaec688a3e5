"""One module a workflow rule: read, call the science, write."""
