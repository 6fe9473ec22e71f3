"""Everything that produces or applies the taps ``h[batch, sample, tap]``."""
