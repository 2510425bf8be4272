"""Posterior draws for the likelihood of `estimators.likelihood`."""
