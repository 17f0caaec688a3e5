"""Frozen, validated settings, one model a stage."""
