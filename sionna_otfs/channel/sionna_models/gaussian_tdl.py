"""The TDL models as the Gaussian processes that TR 38.901 defines."""

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.utils import complex_normal

from ...core.layer import register
from ...core.values import choice
from ...waveform.ambiguity import phasor
from ..antennas import Antennas, antenna_axes, as_array, check_standard_antennas, checked_antennas
from ..doppler_basis import NEGLIGIBLE, jakes_basis, with_fixed_signs
from ..span import STANDARD_SPANS
from ..taps import PathsToTaps, by_tap, from_components
from .adapter import StandardChannel

_DIRECT_SHIFT = np.cos(np.pi / 4)  # of the largest Doppler shift: Sionna's, which TR 38.901 rounds to 0.7
_jakes_basis = functools.lru_cache(maxsize=4)(jakes_basis)


class Process(NamedTuple):
    """The taps ``basis w responses^T``, for white coefficients ``w[Q, D]``, and a direct path."""

    basis: np.ndarray  # [sample, Q], real
    responses: np.ndarray  # [tap, D], real
    direct: tuple[np.ndarray, np.ndarray] | None  # its rotation and its response
    antennas: Antennas | None

    def white(self, batch_size: int | tf.Tensor, precision: str) -> tf.Tensor:
        """``[batch, Q D]`` or ``[batch, rx, tx, Q D]``: independent coefficients of the true distribution."""
        shape = [*antenna_axes(self.antennas), self.basis.shape[1] * self.responses.shape[1]]
        return tf.ensure_shape(complex_normal([batch_size, *shape], precision=precision), [None, *shape])

    def _phases(self, batch_size: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        """``[batch x rx x tx, 1, 1]``: one for each user."""
        antennas = as_array(self.antennas)
        cycles = config.tf_rng.uniform([batch_size, 1, antennas.num_users, 1], dtype=dtype)
        return phasor(tf.reshape(tf.tile(cycles, [1, antennas.num_rx, 1, antennas.tx_per_user]), [-1, 1, 1]))

    def taps(self, white: tf.Tensor) -> tf.Tensor:
        """With any antennas folded into the batch. With a direct path, each user is rotated by a random phase."""
        dtype, basis, responses = white.dtype, self.basis, self.responses
        coefficients = as_array(self.antennas).mixed(white)
        weights = tf.reshape(coefficients, [-1, basis.shape[1], responses.shape[1]]) @ tf.constant(responses.T, dtype)
        if self.direct is not None:
            rotation, response = self.direct
            basis = np.column_stack([basis, rotation.real, rotation.imag])
            rows = tf.zeros_like(weights[:, :1]) + tf.constant(np.outer([1, 1j], response), dtype)
            weights = tf.concat([weights, rows], axis=1) * self._phases(tf.shape(white)[0], dtype.real_dtype)
        rows = tf.reshape(tf.stack(by_tap(weights), axis=1), [-1, basis.shape[1]])
        components = rows @ tf.constant(basis.T, dtype.real_dtype)
        return from_components(tf.reshape(components, [-1, 2 * len(responses), len(basis)]))


@register
class GaussianTDL(StandardChannel):
    """The tapped delay lines of 3GPP, drawn as Gaussian processes. It allows importance sampling.

    The taps' covariance is the delay profile through the pulse, times Jakes's ``J0(2 pi nu_max lag)`` over time.
    TDL-D, TDL-E, NTN-TDL-C and NTN-TDL-D add their direct path, with a random phase and a Doppler shift of
    ``nu_max cos(pi / 4)``. It reaches all antennas alike.
    `StandardChannel` is Sionna's sum of 20 sinusoids for each path, which approximates this distribution.

    Parameters
    ----------
    profile : ``"TDL-A"`` to ``"TDL-E"``, or ``"NTN-TDL-A"`` to ``"NTN-TDL-D"``.
    delay_spread, carrier_frequency, speed, antennas : As for `StandardChannel`.

    References
    ----------
    3GPP TR 38.901, and 3GPP TR 38.811 for the NTN profiles.

    Examples
    --------
    >>> channel = so.GaussianTDL("TDL-C", 300e-9, carrier_frequency=4e9, speed=300 / 3.6)
    >>> channel(2, to_taps=so.PathsToTaps(so.DelayDopplerGrid(64, 16))).shape.as_list()
    [2, 1032, 9]
    """

    def __init__(
        self,
        profile: str,
        delay_spread: float,
        carrier_frequency: float,
        speed: float,
        *,
        antennas: Antennas | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        choice("profile", profile, [name for name in STANDARD_SPANS if "TDL" in name])
        super().__init__(profile, delay_spread, carrier_frequency, speed, precision=precision, **kwargs)
        self.antennas = checked_antennas(antennas)  # Sionna's model gives only the profile
        check_standard_antennas(profile, as_array(antennas), is_gaussian=True)

    def process(self, to_taps: PathsToTaps) -> Process:
        """The distribution of the taps on this grid and with this pulse."""
        grid, model = to_taps.grid, self.model
        with tf.init_scope():
            delays, powers = model.delays[None], np.array(model.mean_powers, float)
            pulses = to_taps.responses(delays, tf.zeros_like(delays)).numpy()[0].real
            direct_power = float(model.mean_power_los) if model.los else 0.0
        powers[0] -= direct_power
        shift = (self.max_doppler or 0.0) / grid.bandwidth
        strengths, vectors = np.linalg.eigh(pulses.T * powers @ pulses)
        kept = strengths > NEGLIGIBLE
        rotation = np.exp(2j * np.pi * _DIRECT_SHIFT * shift * np.arange(to_taps.num_samples))
        return Process(
            _jakes_basis(to_taps.num_samples, shift),
            with_fixed_signs(vectors[:, kept]) * np.sqrt(strengths[kept]),
            (rotation, np.sqrt(direct_power) * pulses[0]) if direct_power else None,
            self.antennas,
        )

    def _modelled(self, batch_size: int | tf.Tensor, to_taps: PathsToTaps) -> tf.Tensor:
        process = self.process(to_taps)
        return to_taps.folded(process.taps(process.white(batch_size, to_taps.precision)))
