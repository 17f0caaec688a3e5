"""CalTrack's files: ready traces, calibrations, stimulus frames and result workbooks."""
