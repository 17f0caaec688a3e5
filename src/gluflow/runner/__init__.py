"""Planning, starting and inspecting runs of the workflow."""
