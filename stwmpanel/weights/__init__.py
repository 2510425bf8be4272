"""Spatial, time and space-time weights."""
