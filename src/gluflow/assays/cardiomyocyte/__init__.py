"""Calcium transients of paced heart cells, after CalTrack (Psaras et al., 2021)."""
