"""Bits to delay-Doppler frames and back."""
