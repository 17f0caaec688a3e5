"""The files of an S3T data folder."""
