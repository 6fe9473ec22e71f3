"""The settings of the union bound, for its function and for scenarios."""

from typing import Annotated, Literal

from ..core.keys import Keys, Range, Whole, key, spelling


class BoundKeys(Keys):
    form: Annotated[Literal["approximation", "high_snr"], spelling("high_snr")] = key(
        "approximation", "The second is the limit of the first, and is meant for fixed delays"
    )
    num_pairs: Annotated[Whole, Range(1, cap=2**20)] = key(64, "Pairs of frames for each geometry")
