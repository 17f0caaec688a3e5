"""What S3T does to the movie of a well: masks, traces and features, and dose-response fits."""
