"""The power amplifier."""

import math
from typing import Any

import tensorflow as tf

from ..core.grid import DelayDopplerGrid
from ..core.layer import Layer, cast, register
from ..core.split import Split
from ..core.values import real
from .ambiguity import phasor
from .shaped import AmplifierKeys
from .shaper import PulseShaper

_KEYS = AmplifierKeys.defaults()
_SILENCE = 1e-30  # of the saturation power. It keeps the logarithm and its gradient finite


@register
class PowerAmplifier(Layer):
    r"""Rapp's solid-state amplifier, with a gain of 1 for small signals. Pass it to a link in `before_channel`.

    With $\rho$ the input's amplitude over the saturation amplitude, it multiplies each sample by

    $$ (1 + \rho^{2 p})^{-1 / (2 p)} \, \exp \left( j \phi \, \frac{\rho^q}{1 + \rho^q} \right) $$

    A link applies it to the oversampled signal of a `PulseShaper`, with one amplifier for each transmit antenna. The
    output is the input times the Bussgang gain, plus uncorrelated distortion. The gain becomes part of the link's taps.
    The distortion within the band goes through the channel, and the receiver counts it as noise. The SNR counts the
    signal at the amplifier's input, so the SNR plus `backoff_db` counts the saturation power.

    Called by itself, it acts on the samples as they are, so oversample them first.

    Parameters
    ----------
    backoff_db : The saturation power over the mean input power. In a link that mean is over all frames, with their
        prefixes, pilots and empty units, and over the whole window of `ZakOTFS`.
    smoothness : p. The larger it is, the closer the amplifier comes to a hard limiter.
    max_phase : $\phi$ in radians, the phase shift far beyond saturation. At saturation it is half of that.
    phase_exponent : q.
    oversampling, pulse, span : As for `PulseShaper`, which has the link's roll-off.

    Input
    -----
    x : ``[batch, ...]``, complex.
    input_power : The mean power that the back-off counts from. By default that of all of `x`.

    Output
    ------
    Of the shape of `x`.

    Examples
    --------
    At saturation the amplitude has fallen by 1 dB:

    >>> round(float(abs(so.PowerAmplifier(backoff_db=0)(np.ones((1, 1)))[0, 0])), 3)
    0.891
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(16, 8), "none")
    >>> channel, amplifier = so.FixedPaths([1], [0], [0]), so.PowerAmplifier(backoff_db=6)
    >>> link = so.Link(scheme, channel, so.EPDetector(scheme), before_channel=[amplifier])
    >>> round(abs(link.bussgang_gain), 2)
    0.97
    """

    def __init__(
        self,
        backoff_db: float,
        smoothness: float = _KEYS.smoothness,
        *,
        max_phase: float = 0.0,
        phase_exponent: float = _KEYS.phase_exponent,
        oversampling: int = _KEYS.oversampling,
        pulse: str = _KEYS.pulse,
        span: int = _KEYS.span,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        self.backoff_db = _KEYS.checked("backoff_db", real("backoff_db", backoff_db, -math.inf))
        self.smoothness = _KEYS.checked("smoothness", smoothness)
        self.max_phase = real("max_phase", max_phase, -math.pi, math.pi)
        self.phase_exponent = _KEYS.checked("phase_exponent", phase_exponent)
        self.oversampling = _KEYS.checked("oversampling", oversampling)
        self.pulse, self.span = _KEYS.checked("pulse", pulse), _KEYS.checked("span", span)

    @property
    def keys(self) -> AmplifierKeys:
        """Its curve, as a scenario states it."""
        own = {name: getattr(self, name) for name in ("backoff_db", "smoothness", "phase_exponent")}
        return AmplifierKeys.model_construct(max_phase_deg=math.degrees(self.max_phase), **own)

    def shaper(self, grid: DelayDopplerGrid, rolloff: float, precision: str | None = None) -> PulseShaper:
        """The one that a link puts before it."""
        return PulseShaper(grid, self.oversampling, self.pulse, rolloff, self.span, precision=precision)

    def amplified(self, x: Split, input_power: Any) -> Split:
        """As a call, in the precision of `x`."""
        level = tf.math.log(x.power() / (input_power * 10 ** (self.backoff_db / 10) + _SILENCE) + _SILENCE)
        excess = self.smoothness * level
        softplus = tf.nn.relu(excess) + tf.math.log(1 + tf.exp(-tf.abs(excess)))  # XLA vectorises these two
        y = x.scaled(tf.exp(softplus * (-0.5 / self.smoothness)))
        if not self.max_phase:
            return y
        return y.times(Split.of(phasor(self.max_phase / (2 * math.pi) * tf.sigmoid(self.phase_exponent / 2 * level))))

    def call(self, x: tf.Tensor, input_power: Any = None) -> tf.Tensor:
        signal = Split.of(cast("x", x, self.cdtype))
        mean = tf.reduce_mean(signal.power()) if input_power is None else cast("input_power", input_power, self.rdtype)
        return self.amplified(signal, mean).joined()
