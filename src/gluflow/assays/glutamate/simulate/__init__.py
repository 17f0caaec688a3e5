"""Seeded recordings whose answers are known."""
