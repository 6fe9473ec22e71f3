"""Which frames get which proposal distributions. Records are read by these rules too, without TensorFlow."""

# Beyond either, listing the competing codewords of a frame takes longer than ten milliseconds.
MAX_LISTED_BITS, _MAX_LISTED_UNITS = 12, 32
_SMALL_BLOCK, _SMALL_FRAME = 2, 256  # units


def has_many_near_codewords(block_size: int, num_units: int) -> bool:
    """Whether error events count in which several active blocks change their place at once.

    With small blocks, such a difference can be a tone that fills a row of a small frame, and fade on its own. On 4 x 4
    at 30 dB those carry half the BER with blocks of one unit, and 0.2% with blocks of four.
    """
    return block_size <= _SMALL_BLOCK and num_units <= _SMALL_FRAME


def lists_codewords(block_size: int, num_units: int, num_bits: int) -> bool:
    """Whether each frame's competing codewords are all listed. With larger blocks that saves frames, but no time."""
    is_short = num_bits <= MAX_LISTED_BITS and num_units <= _MAX_LISTED_UNITS
    return is_short and has_many_near_codewords(block_size, num_units)
