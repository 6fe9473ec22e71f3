"""The settings of the union bound, for its function and for scenarios."""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np

from ..core.keys import Keys, Range, Whole, key, spelling
from ..core.kind import System
from ..detection.kinds import DetectorKind, check_union_bound


class BoundKeys(Keys):
    form: Annotated[Literal["approximation", "high_snr"], spelling("high_snr")] = key(
        "approximation", "The second form is the limit of the first at a high SNR, and is meant for fixed delays"
    )
    num_pairs: Annotated[Whole, Range(1, cap=2**20)] = key(
        64, "How many pairs of frames to draw for each set of delays and Doppler shifts"
    )


class Bound(DetectorKind, BoundKeys):
    """The union bound on ML. Each drawn path geometry counts as a frame, so stop it by `relative_precision`."""

    is_bound = True

    def check(self, system: System) -> None:
        check_union_bound(system.scheme)
        if (
            not (system.span.is_gaussian and system.channel.has_paths)
            or not system.csi.is_perfect
            or system.code is not None
        ):
            raise ValueError(
                "The union bound is for Rayleigh paths, perfect CSI and no code. Change this curve's tables."
            )
        if system.antennas or system.impairments or getattr(system.channel, "k_factor_db", None) is not None:
            raise ValueError(
                "The union bound is for one antenna at each end, an ideal oscillator and no direct path. "
                'Use detector.kind = "genie".'
            )
        if system.synchronization:
            raise ValueError("The union bound is for a receiver that knows where each frame is. Switch [sync] off.")
        if system.channel.normalize_taps != "none":
            raise ValueError(
                'The union bound is for taps as they are drawn. Set channel.normalize_taps = "none" on it.'
            )

    def build(self, system: System) -> Callable[[float], np.ndarray]:
        from ..channel.taps import PathsToTaps  # these import TensorFlow
        from .bound import bound_terms, noise_variances

        scheme, pulse, snr = system.scheme, system.channel, system.settings["link"]["snr"]
        channel, to_taps = (
            pulse.build(system),
            PathsToTaps(system.grid, system.num_taps, pulse.rolloff, pulse.precursor),
        )

        def terms(snr_db: float) -> np.ndarray:
            no = noise_variances(scheme, snr, np.array([snr_db]))
            return bound_terms(scheme, channel, to_taps, no, self.form, system.batch_size, self.num_pairs)[0][0]

        return terms

    def sentence(self, system: System) -> str:
        return "This curve is the union bound on maximum-likelihood detection [@qian2023]."
