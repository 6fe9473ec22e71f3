"""The settings of the oscillator. This module loads without TensorFlow."""

from dataclasses import dataclass, fields
from typing import Annotated

from ...core.keys import Keys, Range, key
from ...core.values import Value, real

_MOST_HZ = 1e12


class ImpairmentKeys(Keys):
    frequency_offset_hz: Annotated[float, Range(-_MOST_HZ, _MOST_HZ)] = key(
        0.0, "The carrier frequency offset at the receiver"
    )
    linewidth_hz: Annotated[float, Range(0, _MOST_HZ)] = key(
        0.0, "The 3 dB linewidth of the receiver's Wiener phase noise"
    )
    known: bool = key(True, "Whether perfect, bounded and Gaussian CSI include the offset and the phase noise")


@dataclass(frozen=True)
class Impairments(Value):
    """The faults of the receiver's oscillator. Pass it to `Link` or `OFDMLink` as `impairments`.

    The link puts `FrequencyOffset` and `PhaseNoise` first among its layers after the channel, and counts them as
    part of its true taps. An estimator has to find them as part of the channel.

    Parameters
    ----------
    frequency_offset : In hertz.
    linewidth : Of the Wiener phase noise, in hertz.
    known : Whether perfect CSI and `CSIError` include them. If not, the receiver gets the taps without them, which are
        right only at the frame's first sample.
    frequency_drift : The rate at which the offset grows from that sample on, in hertz per second.

    Examples
    --------
    >>> grid = so.DelayDopplerGrid(16, 4)
    >>> link = so.OFDMLink(grid, so.FixedPaths([1], [0], [0]), impairments=so.Impairments(frequency_offset=750.0))
    >>> link.max_doppler
    750.0
    """

    frequency_offset: float = 0.0
    linewidth: float = 0.0
    known: bool = True
    frequency_drift: float | None = None

    def __post_init__(self) -> None:
        for field, low in zip(fields(self), (-_MOST_HZ, 0)):
            self._set(field.name, real(field.name, getattr(self, field.name), low, _MOST_HZ))
        self._set("known", bool(self.known))
        self._set("frequency_drift", real("frequency_drift", self.frequency_drift or 0, -_MOST_HZ, _MOST_HZ) or None)
