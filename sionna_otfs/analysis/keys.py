"""The settings of the union bound, for its function and for scenarios."""

from typing import Annotated, Literal

from ..core.keys import Keys, Range, Whole, key, spelling


class BoundKeys(Keys):
    form: Annotated[Literal["approximation", "high_snr"], spelling("high_snr")] = key(
        "approximation", "The second form is the limit of the first at a high SNR, and is meant for fixed delays"
    )
    num_pairs: Annotated[Whole, Range(1, cap=2**20)] = key(
        64, "How many pairs of frames to draw for each set of delays and Doppler shifts"
    )
