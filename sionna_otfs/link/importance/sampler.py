"""The mixture that a link's channels are drawn from.

Errors are expected to fall like ``exp(-exponent energy)``, for the energy that the frame receives, or a pair of
frames, or one OFDM unit. The mixture is *aimed* at those fades. A *bridge* of milder tilts leads from there to the
true law, so that errors which need less of a fade show up on the way. A poor aim costs variance, never bias.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ...channel.paths import Paths
from ...channel.taps import PathsToTaps
from ...mapping.logdomain import label_bits
from ...mapping.scheme import IndexModulation
from .rivals import Stretches, find_rivals
from .sources import Draw, ProcessSource, Shapes, pick, source_of
from .tilts import Cells, CellTilts, FormTilts, energy_form, image_forms

_PLAIN = 0.2  # the share of frames that keep the true law. It caps every weight at 5
# Of the other frames: the share of each step of the bridge, and that of pairs or units if there are any.
_BRIDGE, _LOCAL = np.full(4, 0.05), 0.4
_AIMED = {0.25: 0.2, 0.5: 0.3, 1.0: 0.3, 2.0: 0.2}  # tilts of the frame's energy over the exponent, and their parts
_LOCAL_TILT = 0.8  # half the exponent is best for an event on its own, and all of it for many that share a fade
_STRAY = 1e-3  # the aim's density over the true one, below which a frame is outside it
_MAX_RIVALS, _RIVAL_WORK = 32, 2**11  # of rivals times coefficients squared, where each frame has its own shapes
_SAMPLE_BY_SAMPLE = 72  # units, up to which a stretch for each sample costs no more than eight stretches do
_OUTAGE_GAP, _OUTAGE_DIVERSITY = 2.0, 3.0


class Aim(NamedTuple):
    """What a link knows of its errors.

    Attributes
    ----------
    sensitivity : The exponent, times the noise variance.
    local : Where they can happen while the frame keeps its energy: between a scheme's frames, or on OFDM's units.
    """

    sensitivity: float
    local: IndexModulation | Cells | None

    @classmethod
    def uncoded(cls, min_distance: float, local: IndexModulation | Cells) -> "Aim":
        """Chernoff's bound on the nearest symbols."""
        return cls(min_distance / 4, local)

    @classmethod
    def coded(cls, bits_a_unit: float, unit_energy: float) -> "Aim":
        """A code fails some 3 dB above the capacity's limit. The tilt takes a few paths' energy down to that."""
        return cls(_OUTAGE_DIVERSITY * unit_energy / (_OUTAGE_GAP * (2**bits_a_unit - 1)), None)


class Sampled(NamedTuple):
    """A batch of weighted channels."""

    h: tf.Tensor
    paths: Paths | None
    weight: tf.Tensor
    is_aimed_at: tf.Tensor
    bits: tf.Tensor | None = None  # that the frames must carry, if they are tilted too


def plain_frames(batch_size: tf.Tensor) -> tf.Tensor:
    """``[batch]``: True for those that keep the true law."""
    return config.tf_rng.uniform([batch_size], dtype=tf.float64) < _PLAIN


class _Family(NamedTuple):
    tilts: FormTilts | CellTilts
    log_shares: tf.Tensor  # [frame or 1, member]
    is_aimed: np.ndarray  # [member]


class Sampler:
    """Draws from `channel`, which must be Gaussian."""

    def __init__(self, channel: Any, to_taps: PathsToTaps, aim: Aim) -> None:
        grid, self._aim, self._source = to_taps.grid, aim, source_of(channel, to_taps)
        # The fastest two paths turn against each other by a third of a cycle in a stretch.
        count = max(8, math.ceil(6 * channel.max_doppler / grid.doppler_resolution))
        stretches = Stretches(grid, grid.num_units if grid.num_units <= max(_SAMPLE_BY_SAMPLE, count) else count)
        self._times, self._rivals, self._constant_forms = stretches.middles, None, None
        with tf.init_scope():
            if isinstance(aim.local, IndexModulation) and self._source.size > 1:
                most = min(_MAX_RIVALS, _RIVAL_WORK * (16 if self._source.is_constant else 1) // self._source.size**2)
                self._rivals = find_rivals(aim.local, stretches, most, self._source.typical(self._times))
            if isinstance(self._source, ProcessSource):  # XLA would take minutes to fold these
                self._constant_forms = self._forms(self._source.shapes()).numpy()

    def _forms(self, shapes: Shapes) -> tf.Tensor:
        """``[frame or 1, 1 + rival, K, K]``: the frame's energy, and then each rival's."""
        if self._constant_forms is not None:
            return tf.constant(self._constant_forms)
        energy = energy_form(shapes, self._times)[:, None]
        if self._rivals is None:
            return energy
        return tf.concat([energy, image_forms(shapes, self._times, self._rivals.signals)], axis=1)

    def _of_forms(self, shapes: Shapes, exponent: tf.Tensor, bridge: tf.Tensor) -> _Family:
        forms, num_rivals = self._forms(shapes), 0 if self._rivals is None else len(self._rivals.signals)
        strengths = tf.concat([bridge, exponent * [*_AIMED, *[_LOCAL_TILT] * num_rivals]], axis=1)
        members = tf.gather(forms, [0] * (len(_BRIDGE) + len(_AIMED)) + list(range(1, 1 + num_rivals)), axis=1)
        tilts = FormTilts(members * tf.cast(strengths, tf.complex128)[..., None, None], shapes.has_direct)
        aimed = (1 - _BRIDGE.sum() - _LOCAL * bool(num_rivals)) * np.array(list(_AIMED.values()))
        log_shares = tf.constant(np.log([[*_BRIDGE, *aimed]]))
        if self._rivals is not None:  # each by its part in the union bound on this channel
            parts = tf.nn.log_softmax(self._rivals.log_counts + tilts.log_chances[:, -num_rivals:])
            log_shares = tf.concat([log_shares + 0 * parts[:, :1], np.log(_LOCAL) + parts], axis=1)
        return _Family(tilts, log_shares, np.arange(members.shape[1]) >= len(_BRIDGE))

    def _family(self, shapes: Shapes, exponent: tf.Tensor) -> _Family:
        steps = np.arange(1, len(_BRIDGE) + 1) / (len(_BRIDGE) + 1)
        bridge = (1 + min(_AIMED) * exponent) ** steps - 1
        if not isinstance(self._aim.local, Cells):
            return self._of_forms(shapes, exponent, bridge)
        tilts = CellTilts(shapes, self._aim.local, tf.concat([bridge, _LOCAL_TILT * exponent], axis=1))
        log_shares = tf.constant(np.log([[*_BRIDGE, 1 - _BRIDGE.sum()]]))
        return _Family(tilts, log_shares, np.arange(len(_BRIDGE) + 1) == len(_BRIDGE))

    def _messages(self, member: tf.Tensor) -> tuple[tf.Tensor | None, tf.Tensor | float]:
        """Few messages have the rivals that fade most easily, so in a tiny frame a rival's member draws the bits too.

        The second result is each member's density of those bits over the true one.
        """
        if self._rivals is None or self._rivals.messages is None:
            return None, 1.0
        ratios = np.pad(self._rivals.messages, [(len(_BRIDGE) + len(_AIMED), 0), (0, 0)], constant_values=1)
        count = ratios.shape[1]
        bounds = tf.gather(np.cumsum(ratios / count, axis=1)[:, :-1], member)
        message = tf.searchsorted(bounds, config.tf_rng.uniform([tf.shape(member)[0], 1], dtype=tf.float64))[:, 0]
        return tf.gather(label_bits(count.bit_length() - 1), message), tf.gather(ratios.T, message)

    def _exponent(self, no: tf.Tensor) -> tf.Tensor:
        return tf.minimum(self._aim.sensitivity / tf.cast(no, tf.float64), 1e9)

    def _weighted(self, draw: Draw, coefficients: tf.Tensor, terms: tf.Tensor, family: _Family) -> Sampled:
        """`terms` are ``[frame, member]``: each one's share times its density over the true one."""
        weight = 1 / (_PLAIN + (1 - _PLAIN) * draw.favour * tf.reduce_sum(terms, axis=1))
        return Sampled(*draw.channel(coefficients), weight, tf.reduce_sum(terms * family.is_aimed, axis=1) > _STRAY)

    def __call__(self, batch_size: tf.Tensor, no: tf.Tensor) -> Sampled:
        """`no` is ``[batch]``, or ``[1]`` if it is the same for all."""
        exponent, is_plain = self._exponent(no), plain_frames(batch_size)
        draw = self._source.draw(is_plain, exponent, for_energy=not isinstance(self._aim.local, Cells))
        family = self._family(draw.shapes, exponent[:, None])
        member = pick(family.log_shares, batch_size)
        coefficients = tf.where(is_plain[:, None], draw.white, family.tilts.draw(draw.white, member))
        bits, ratios = self._messages(tf.where(is_plain, 0, member))
        terms = ratios * tf.exp(tf.minimum(family.log_shares + family.tilts.log_ratios(coefficients), 600.0))
        return self._weighted(draw, coefficients, terms, family)._replace(bits=bits)
