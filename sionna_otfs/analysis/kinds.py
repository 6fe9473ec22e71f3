"""The union bound as a kind of ``[detector]``."""

from collections.abc import Callable

import numpy as np

from ..channel.antennas import as_array
from ..core.kind import System
from ..detection.kinds import BoundKeys, DetectorKind, check_bound


class Bound(DetectorKind, BoundKeys):
    """The union bound on ML. Each drawn path geometry counts as a frame, so stop it by `relative_precision`."""

    is_bound = True

    def check(self, system: System) -> None:
        has_error = system.kind("csi") == "gaussian"
        is_rayleigh = system.span.is_gaussian and system.channel.has_paths
        if not is_rayleigh or not (system.csi.is_perfect or has_error) or system.code is not None:
            raise ValueError(
                "The union bound is for Rayleigh paths, perfect CSI or a Gaussian error in it, and no code. Change "
                "this curve's tables."
            )
        check_bound(system.scheme, system.channel, as_array(system.antennas), self.form, has_error)
        system.grid.check_taps(system.num_taps, "The union bound")
        if system.impairments:
            raise ValueError('The union bound is for an ideal oscillator. Use detector.kind = "genie".')
        if system.synchronization:
            raise ValueError("The union bound is for a receiver that knows where each frame is. Switch [sync] off.")
        if system.channel.normalize_taps != "none":
            raise ValueError(
                'The union bound is for taps as they are drawn. Set channel.normalize_taps = "none" on it.'
            )

    def build(self, system: System) -> Callable[[float], np.ndarray]:
        from ..channel.taps import PathsToTaps  # these import TensorFlow
        from .bound import BoundTerms, noise_variances

        scheme, pulse, snr = system.scheme, system.channel, system.settings["link"]["snr"]
        to_taps = PathsToTaps(system.grid, system.num_taps, pulse.rolloff, pulse.precursor)
        nmse = 0.0 if system.csi.is_perfect else system.csi.build(system).nmse
        powers = system.settings["antennas"]["user_powers_db"]
        terms = BoundTerms(scheme, pulse.build(system), to_taps, self.form, nmse, powers)
        return lambda snr_db: terms(
            noise_variances(scheme, snr, np.array([snr_db])), system.batch_size, self.num_pairs
        )[0][0]

    def sentence(self, system: System) -> str:
        return "This curve is the union bound on maximum-likelihood detection [@qian2023]."
