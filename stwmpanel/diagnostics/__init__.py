"""Test statistics."""
