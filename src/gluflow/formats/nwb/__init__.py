"""Results as NWB. These modules need the `nwb` extra."""
