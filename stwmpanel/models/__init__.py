"""The specification, and the choice of estimator."""
