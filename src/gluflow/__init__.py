"""Turn two-photon glutamate movies into synapses and their activity."""

__version__ = "0.1.0"
