"""An amplifier as a link meets it: a gain, and distortion within the band."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..analysis.spectrum import TransmitSignal
from ..core.layer import fold, unfold
from ..core.split import Split
from ..core.state import private_stream
from ..waveform.amplifier import PowerAmplifier
from ..waveform.shaper import PulseShaper

# Samples of random frames that fix the operating point. They give the mean power to 0.02 dB.
_CALIBRATION_SAMPLES = 2**16


class OperatingPoint(NamedTuple):
    """An amplifier with the frames of one link."""

    amplifier: PowerAmplifier
    shaper: PulseShaper
    input_power: float
    gain: complex  # Bussgang's
    distortion: float  # its power within the band, over the signal's

    @classmethod
    def measured(
        cls, amplifier: PowerAmplifier, shaper: PulseShaper, draw: Callable[[int], tf.Tensor]
    ) -> "OperatingPoint":
        """From the frames that `draw` gives. It is the same in every process, and uses up no random numbers."""
        with private_stream():
            frames = draw(math.ceil(_CALIBRATION_SAMPLES / shaper.grid.num_time_samples))
        signal = TransmitSignal.of(frames, shaper, amplifier)
        gain = signal.bussgang_gain
        in_band = shaper(shaper.to_samples(signal.samples / gain - signal.linear)).numpy()
        ratio = np.sum(np.abs(in_band) ** 2, dtype=float) / np.sum(np.abs(signal.linear) ** 2, dtype=float)
        return cls(amplifier, shaper, signal.input_power, gain, float(ratio))

    def __call__(self, s: tf.Tensor) -> tf.Tensor:
        """The output within the band, over the gain. Only the distortion passes the filters, so their cut adds none."""
        samples = Split.of(fold(s, s.shape.rank - 2))
        linear = self.shaper._map.up(samples)
        output = self.shaper._map.down(self.amplifier.amplified(linear, self.input_power).minus(self._gained(linear)))
        inverse = Split.constant(np.array(1 / self.gain), s.dtype.real_dtype)
        return unfold(samples.plus(output.times(inverse)).joined(), s.shape[1:-1])

    def _gained(self, x: Split) -> Split:
        return x.times(Split.constant(np.array(self.gain), x.re.dtype))

    def noise(self, y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """``[batch]``: `no` plus the distortion, which fades with the signal and so follows from the received power."""
        received = tf.reduce_mean(Split.of(y).power(), axis=list(range(1, y.shape.rank)))
        return no + self.distortion / (1 + self.distortion) * tf.nn.relu(received - no)
