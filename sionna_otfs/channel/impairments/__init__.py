"""What the receiver's oscillator does to a frame."""
