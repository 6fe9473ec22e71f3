"""End-to-end Keras models."""
