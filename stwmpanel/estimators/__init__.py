"""Estimators, covariances and effects: arrays in, frozen dataclasses out."""
