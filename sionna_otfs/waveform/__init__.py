"""Delay-Doppler frames to time samples and back, and pilots."""
