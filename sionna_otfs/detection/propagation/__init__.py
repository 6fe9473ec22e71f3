"""The iterations of expectation propagation."""
