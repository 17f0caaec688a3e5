"""Regions of interest: masks, placement and their traces."""
