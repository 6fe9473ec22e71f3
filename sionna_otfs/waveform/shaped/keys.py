"""The settings of the filters and the amplifier, for constructors and scenario files alike."""

import math
from typing import Annotated, Any, Literal

import numpy as np

from ...core.keys import Keys, Range, Share, Whole, key, spelling
from .filters import Filter, RootRaisedCosine


class ZakKeys(Keys):
    pulse: Annotated[Literal["rrc", "gaussian", "gaussian-sinc"], spelling("gaussian-sinc")] = key(
        "rrc", "The filter along both delay and Doppler. The default is the root raised cosine"
    )
    delay_rolloff: Share = key(0.4, "The roll-off of the root raised cosine along delay. It widens the band")
    doppler_rolloff: Share = key(0.4, "The roll-off of the root raised cosine along Doppler. It lengthens the frame")
    delay_alpha: Annotated[float, Range(0.005, 8)] | None = key(
        None, "Alpha in exp(-alpha t^2), with t in delay bins. By default 1.584 (Gaussian) or 0.044 (Gaussian-sinc)"
    )
    doppler_alpha: Annotated[float, Range(0.005, 8)] | None = key(None, "The same along Doppler")


class ODDMKeys(Keys):
    rolloff: Share = key(0.4, "The roll-off of the root-raised-cosine sub-pulse. It replaces `channel.rolloff`")


class SignalKeys(Keys):
    oversampling: Annotated[Whole, Range(2, cap=64)] = key(4, "The oversampling factor of the amplified signal")
    pulse: Annotated[Literal["auto", "filtered", "rectangular"], spelling()] = key(
        "auto",
        "A pulse on each sample, or OFDM symbols with rectangular pulses. The default is rectangular if each symbol "
        "has a prefix",
    )
    span: Annotated[Whole, Range(1, 128)] = key(16, "The pulse is cut this many samples before and after its peak")


class _RappKeys(Keys):
    backoff_db: Annotated[float, Range(-30, 100)] | None = key(
        None, "The saturation power divided by the mean input power. Without this key there is no amplifier"
    )
    smoothness: Annotated[float, Range(0.5, 1000)] = key(
        3, "The parameter p of Rapp's model. A large value gives a hard limiter"
    )
    max_phase_deg: Annotated[float, Range(-180, 180)] = key(0.0, "The phase shift far beyond saturation")
    phase_exponent: Annotated[float, Range(0.5, 100)] = key(
        4, "At small amplitudes, the phase shift grows as the amplitude to this power"
    )


class AmplifierKeys(SignalKeys, _RappKeys):
    def gain(self, power: np.ndarray) -> np.ndarray:
        """That of `PowerAmplifier` for samples of this power over the mean. Scenarios need it without TensorFlow."""
        level = np.log(power) - (self.backoff_db or 0) * np.log(10) / 10
        phase = np.radians(self.max_phase_deg) * np.exp(-np.logaddexp(0, -self.phase_exponent / 2 * level))
        return np.exp(1j * phase - np.logaddexp(0, self.smoothness * level) / (2 * self.smoothness))


def pulse_of(grid: Any, pulse: str, rolloff: float, oversampling: int) -> Filter | None:
    """The filter of the oversampled signal, or None for rectangular symbols. It refuses what does not fit the grid."""
    own, name = grid.waveform.delay_filter(), type(grid.waveform).__name__
    if pulse == "rectangular" or (pulse == "auto" and grid.frame_format == "symbol_cp" and own is None):
        if own is not None:
            raise ValueError(f"{name} has a pulse of its own, and not pulse='rectangular'. Leave that out.")
        if grid.delayed_phases(1) is not None:
            raise ValueError(f"pulse='rectangular' needs a cyclic prefix, which {name} lacks here. Use 'filtered'.")
        return None
    chosen = own or RootRaisedCosine(rolloff)
    if oversampling < chosen.width:
        raise ValueError(
            f"oversampling={oversampling} cannot hold a pulse that is {chosen.width:g} times as wide as the sample "
            f"rate. Use {math.ceil(chosen.width)} or more."
        )
    return chosen
