"""Expectation propagation, and LMMSE as its first iteration."""
