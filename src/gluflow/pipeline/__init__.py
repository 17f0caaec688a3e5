"""Planning, starting and inspecting runs of the workflow, and the process of each job."""
