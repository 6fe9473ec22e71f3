"""Detectors, channel estimators and the pieces that they share."""
