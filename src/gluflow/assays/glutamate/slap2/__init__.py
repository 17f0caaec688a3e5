"""What SLAP2 data adds to the glutamate steps."""
