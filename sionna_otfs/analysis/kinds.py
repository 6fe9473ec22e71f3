"""The settings of the union bound, for its function and for scenarios."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np

from ..channel.antennas import Antennas, as_array
from ..core.keys import Keys, Range, Whole, key, spelling
from ..core.kind import System
from ..detection.kinds import DetectorKind, check_union_bound
from ..mapping.scheme import Scheme


class BoundKeys(Keys):
    form: Annotated[Literal["approximation", "high_snr"], spelling("high_snr")] = key(
        "approximation", "The second form is the limit of the first at a high SNR, and is meant for fixed delays"
    )
    num_pairs: Annotated[Whole, Range(1, cap=2**20)] = key(
        64, "How many pairs of frames to draw for each set of delays and Doppler shifts"
    )


def check_bound(scheme: Scheme, channel: Any, antennas: Antennas, form: str, has_error: bool) -> None:
    """Refuse what the bound does not cover. `channel` is a path model or its kind."""
    check_union_bound(scheme)
    scheme.check_antennas(antennas.num_tx, antennas.num_users)
    if antennas.num_tx > 1:
        scheme.require_codebook("The union bound with several transmit antennas", "Use GenieDetector")
    if getattr(channel, "k_factor_db", None) is not None or not antennas.shared_doppler:
        raise ValueError(
            "The union bound is for no direct path, and for antennas that share their Doppler shifts. "
            'Use GenieDetector (detector.kind = "genie").'
        )
    if has_error and form == "high_snr":
        raise ValueError("With an error in the CSI the bound has a floor, and no form 'high_snr'. Leave `form` out.")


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
