"""Finding synapses."""
