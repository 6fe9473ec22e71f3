"""The signal that leaves a transmitter: its spectrum, its distortion and its peak-to-average power ratio."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import fft
from scipy.signal import resample
from sionna.phy.mapping import BinarySource

from ..channel.kinds.base import PULSE
from ..core.split import Split
from ..core.values import integer, real
from ..mapping.mapper import IMMapper
from ..mapping.scheme import Scheme
from ..waveform.amplifier import PowerAmplifier
from ..waveform.modem import Modulator, strip_prefixes
from ..waveform.shaper import PulseShaper

_VALUES_AT_ONCE = 2**21
_MAX_VALUES = 2**26  # of a signal. Its arrays then take about 2 GiB
_SAMPLES_AT_ONCE = 2**20


def _energy(x: np.ndarray) -> float:
    return float(np.sum(np.abs(x) ** 2, dtype=float))


def _decibels(ratio: Any) -> Any:
    return 10 * np.log10(np.maximum(ratio, 1e-30))


def bussgang(given: np.ndarray, output: np.ndarray) -> tuple[complex, float]:
    """The gain that leaves the rest of `output` uncorrelated with `given`, and that rest's power over the signal's."""
    gain = complex(np.sum(given.conj() * output, dtype=complex) / _energy(given))
    return gain, _energy(output - gain * given) / (abs(gain) ** 2 * _energy(given))


@dataclass(frozen=True, eq=False, repr=False)
class TransmitSignal:
    """Random frames as they leave the transmitter, each with silence around it. `transmit_signal` returns it.

    Attributes
    ----------
    samples : ``[frame, sample]``, complex: the oversampled signal, after any amplifier.
    linear : The same before the amplifier.
    shaper : The `PulseShaper` that made it.
    amplifier : The `PowerAmplifier`, or None.
    frames : ``[frame, grid.num_time_samples]``: the samples that the shaper was given.

    Examples
    --------
    OFDM's rectangular symbols leak into the next channel, even with no amplifier:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(64, 16, prefix_length=0, waveform=so.OFDM()), "none")
    >>> signal = so.transmit_signal(scheme, num_frames=64)
    >>> round(signal.aclr_db(1.1 * scheme.grid.bandwidth))
    27
    """

    samples: np.ndarray
    linear: np.ndarray
    shaper: PulseShaper
    amplifier: PowerAmplifier | None
    frames: np.ndarray

    @classmethod
    def of(cls, frames: Any, shaper: PulseShaper, amplifier: PowerAmplifier | None = None) -> "TransmitSignal":
        """For frames of your own, ``[frame, grid.num_time_samples]``."""
        linear = shaper(frames)
        power = _energy(linear.numpy()) / (len(linear) * shaper.oversampling * shaper.grid.occupied_samples)
        if not 0 < power < np.inf:
            raise ValueError(f"The frames have a mean power of {power}. They must be finite, and not all silent.")
        samples = linear if amplifier is None else amplifier.amplified(Split.of(linear), power).joined()
        return cls(samples.numpy(), linear.numpy(), shaper, amplifier, np.asarray(frames))

    @property
    def sample_rate(self) -> float:
        """In hertz."""
        return self.shaper.oversampling * self.shaper.grid.bandwidth

    @property
    def _length(self) -> float:
        """The samples that a frame occupies. The tails of its first and last pulses overlap its neighbours."""
        return self.shaper.oversampling * self.shaper.grid.occupied_samples

    @property
    def input_power(self) -> float:
        """The mean power before the amplifier."""
        return _energy(self.linear) / (len(self.linear) * self._length)

    @property
    def output_backoff_db(self) -> float | None:
        """The saturation power over the mean output power, or None without an amplifier."""
        if self.amplifier is None:
            return None
        return self.amplifier.backoff_db + float(_decibels(_energy(self.linear) / _energy(self.samples)))

    @property
    def bussgang_gain(self) -> complex:
        """The factor on the amplifier's input in its output."""
        return bussgang(self.linear, self.samples)[0]

    @property
    def distortion_db(self) -> float:
        """The power of the rest of the output over that of this part, inside and outside the band."""
        return float(_decibels(bussgang(self.linear, self.samples)[1]))

    @property
    def evm_db(self) -> float:
        """The error vector magnitude: the power of the symbols' error over theirs, at an ideal receiver.

        The receiver removes one complex gain. The error includes what cutting the pulse at its span leaves.
        """
        ends = tf.constant(self.frames), self.shaper.to_samples(self.samples)
        sent, received = (strip_prefixes(self.shaper.grid, x).numpy() for x in ends)
        return float(_decibels(bussgang(sent, received)[1]))

    @cached_property
    def _periodogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies, and the share of the power at each. Twice a frame's length resolves the effect of its ends."""
        size = fft.next_fast_len(2 * self.samples.shape[1])
        chunks = np.array_split(self.samples, -(-len(self.samples) * size // _VALUES_AT_ONCE))
        powers = sum(np.sum(np.abs(fft.fft(chunk, size)) ** 2, axis=0, dtype=float) for chunk in chunks)
        return fft.fftshift(fft.fftfreq(size, 1 / self.sample_rate)), fft.fftshift(powers / np.sum(powers))

    def _shares(self, edges: np.ndarray) -> np.ndarray:
        """Of the power, between neighbouring `edges`."""
        frequencies, powers = self._periodogram
        bounds = np.append(frequencies, -frequencies[0]) - (frequencies[1] - frequencies[0]) / 2
        return np.diff(np.interp(edges, bounds, np.append(0, np.cumsum(powers))))

    def psd(self, resolution: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies in hertz, and the power spectral density there in decibels.

        0 dB is the level of a flat spectrum of the same power, as wide as `grid.bandwidth`. Each value is a mean over
        `resolution` hertz, by default a 64th of that width.
        """
        bandwidth = self.shaper.grid.bandwidth
        step = bandwidth / 64 if resolution is None else real("resolution", resolution, 0, bandwidth, above=True)
        count = int(self.sample_rate / step / 2) - 1
        centres = step * np.arange(-count, count + 1)
        return centres, _decibels(self._shares(np.append(centres, centres[-1] + step) - step / 2) * bandwidth / step)

    def aclr_db(self, channel_bandwidth: float | None = None) -> float:
        """The adjacent channel leakage ratio: the power in the own channel over the mean of that in its two neighbours.

        All three are `channel_bandwidth` hertz wide, by default the band that the pulse's roll-off occupies.
        """
        grid = self.shaper.grid
        width = (
            grid.bandwidth * grid.band_factor(self.shaper.rolloff) if channel_bandwidth is None else channel_bandwidth
        )
        if 3 * real("channel_bandwidth", width, above=True) > self.sample_rate:
            raise ValueError(
                f"Three channels of {width:.0f} Hz do not fit into a sample rate of {self.sample_rate:.0f} Hz. Raise "
                f"oversampling to {int(np.ceil(3 * width / grid.bandwidth))}."
            )
        below, own, above = self._shares(width * np.array([-1.5, -0.5, 0.5, 1.5]))
        return -float(_decibels((below + above) / (2 * own)))

    def papr(self, amplified: bool = False) -> np.ndarray:
        """Each frame's peak power over its mean power in decibels, before the amplifier unless `amplified`."""
        powers = np.abs(self.samples if amplified else self.linear) ** 2
        return _decibels(powers.max(axis=1) * self._length / np.maximum(powers.sum(axis=1), 1e-30))

    def papr_ccdf(self, thresholds_db: Any, amplified: bool = False) -> np.ndarray:
        """The share of the frames whose `papr` exceeds each of `thresholds_db`."""
        return np.mean(self.papr(amplified) > np.asarray(thresholds_db, float)[..., None], axis=-1)


def transmit_signal(
    source: Any, num_frames: int = 1000, oversampling: int = 8, *, pulse: str | None = None
) -> TransmitSignal:
    """The oversampled signal of random frames, from which come the spectrum, ACLR, EVM and PAPR.

    Parameters
    ----------
    source : A scheme, a `Link` or an `OFDMLink`. A link brings its code, pilots and roll-off, and its `before_channel`
        layers up to and including a `PowerAmplifier`. Each transmit antenna adds frames of its own.
    num_frames : To draw.
    oversampling : As for `PulseShaper`.
    pulse : As for `PulseShaper`. By default the amplifier's, or ``"auto"``.
    """
    if isinstance(source, Scheme):
        amplifier, rolloff, precision = None, PULSE.rolloff, None
    elif hasattr(source, "_amplifier_input"):
        amplifier, rolloff, precision = source.amplifier, source.rolloff, source.precision
    else:
        raise TypeError(f"source must be a scheme, a Link or an OFDMLink, not a {type(source).__name__}.")
    options = {} if amplifier is None else {"pulse": amplifier.pulse, "span": amplifier.span}
    options |= {} if pulse is None else {"pulse": pulse}
    shaper = PulseShaper(source.grid, oversampling, rolloff=rolloff, precision=precision, **options)
    if integer("num_frames", num_frames) > (most := max(1, _MAX_VALUES // shaper.num_samples)):
        raise ValueError(f"num_frames={num_frames} of this size would take too much memory. Use at most {most}.")
    if not isinstance(source, Scheme):
        return TransmitSignal.of(source._amplifier_input(num_frames), shaper, amplifier)
    x = IMMapper(source)(BinarySource()([num_frames, source.min_tx // source.num_tx, source.num_bits]))
    return TransmitSignal.of(Modulator(source.grid)(np.reshape(x, [-1, *source.grid.shape])), shaper)


def papr(s: Any, oversampling: int = 1) -> np.ndarray:
    """Each frame's peak power over its mean power, in decibels.

    Parameters
    ----------
    s : ``[batch, num_time_samples]``, complex, of any waveform.
    oversampling : Band-limited interpolation by this factor, to catch the peaks between samples.

    Examples
    --------
    >>> so.papr([[2, 0, 0, 0]]).round(2).tolist()
    [6.02]
    """
    s = np.asarray(s)
    if s.ndim != 2 or not s.any(axis=1).all():
        raise ValueError(f"s must be [batch, num_time_samples] with no silent frame. Its shape is {list(s.shape)}.")
    if integer("oversampling", oversampling) > 1:
        s = resample(s, oversampling * s.shape[1], axis=1)
    power = np.abs(s) ** 2
    return 10 * np.log10(power.max(axis=1) / power.mean(axis=1))


def papr_ccdf(scheme: Any, thresholds_db: Any, num_frames: int = 10_000, oversampling: int = 1) -> np.ndarray:
    """The share of `num_frames` random frames whose `papr` exceeds each of `thresholds_db`.

    `scheme` is a scheme, or a `Link` or `OFDMLink`. A link's frames have its code, its pilots and its `before_channel`
    layers, and the frame of each transmit antenna has a ratio of its own.

    `ZakOTFS`, `ODDM` and a link with a `PowerAmplifier` have a pulse, so theirs is the signal of `transmit_signal`,
    after the amplifier and with at least four times oversampling.
    """
    is_scheme = isinstance(scheme, Scheme)
    is_shaped = scheme.grid.waveform.delay_filter() is not None or not (is_scheme or scheme.amplifier is None)
    draw = _frames_of(scheme) if is_scheme else scheme._amplifier_input

    def ratios_of(size: int) -> np.ndarray:
        if is_shaped:
            return transmit_signal(scheme, size, max(4, integer("oversampling", oversampling))).papr(amplified=True)
        return papr(draw(size), oversampling)

    batch = max(1, _SAMPLES_AT_ONCE // scheme.grid.num_time_samples)
    sizes = [min(batch, num_frames - start) for start in range(0, integer("num_frames", num_frames), batch)]
    ratios = np.concatenate(list(map(ratios_of, sizes)))
    return np.mean(ratios > np.asarray(thresholds_db, float)[..., None], axis=-1)


def _frames_of(scheme: Scheme) -> Callable[[int], Any]:
    mapper, modulator, source = IMMapper(scheme), Modulator(scheme.grid), BinarySource()
    return lambda size: modulator(mapper(source([size, scheme.num_bits])))
