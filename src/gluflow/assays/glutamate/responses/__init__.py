"""From traces and stimuli to answers: amplitudes, tuning and release probability."""
