"""What the package's public functions return: results and movies as lazy, labelled arrays."""
