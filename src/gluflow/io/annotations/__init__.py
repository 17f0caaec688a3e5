"""Users' ROI files: ImageJ's, label images, annotate.html's and annotations.h5."""

from gluflow.io.annotations.files import ENDINGS, annotation_files, read_annotations

__all__ = ["ENDINGS", "annotation_files", "read_annotations"]
