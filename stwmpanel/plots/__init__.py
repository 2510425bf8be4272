"""Frames in, matplotlib axes out."""
