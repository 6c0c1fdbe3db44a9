"""Fitting layer: curves, covariances, reports and plots."""
