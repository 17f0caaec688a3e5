"""The file formats that assays share."""
