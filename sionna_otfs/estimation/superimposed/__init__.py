"""Estimation from a superimposed pilot."""
