"""The proposal distribution that a link's channels are drawn from.

Errors are expected to fall like ``exp(-exponent energy)``, for the energy that the frame receives, or the difference
of two codewords, or one OFDM unit. The proposal is a mixture that draws deep fades of those more often than they
occur. It also draws milder fades, so that errors which need less of a fade show up. A poor proposal costs variance,
never bias.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ...channel.antennas import Antennas
from ...channel.paths import Paths
from ...channel.taps import PathsToTaps
from ...mapping.modulations import label_bits
from ...mapping.scheme import Scheme
from .codewords import CodewordProposal
from .events import Segments, block_size, find_events
from .limits import lists_codewords
from .proposals import CellProposals, Cells, FormProposals, energy_form, image_forms
from .sources import ANY_FADE, WHOLE_FADE, Draw, ProcessSource, Shapes, pick, source_of

_PLAIN = 0.2  # the share of frames that keep the true distribution. It caps every weight at 5
# Of the other frames, the share of `CodewordProposal` where there is one. It suits ML, and the rest any detector.
_CODEWORDS = 0.6
# Of the frames that are left: the share of each mild fade, and that of error events or units if there are any.
_MILD, _LOCAL = np.full(4, 0.05), 0.4
_DEEP = {0.25: 0.2, 0.5: 0.3, 1.0: 0.3, 2.0: 0.2}  # fades of the whole frame: multiples of the exponent, and shares
_LOCAL_STRENGTH = 0.8  # half the exponent is best for an event on its own, and all of it for many that share a fade
_UNFADED = 1e-3  # the deep fades' density over the true one, below which a frame counts as not faded
_MAX_EVENTS, _EVENT_WORK = 32, 2**11  # of events times coefficients squared, where each frame has its own shapes
_SAMPLE_BY_SAMPLE = 72  # units, up to which a segment for each sample costs no more than eight segments do
_SENT_WORDS, _MAX_SPANS = 32, 32  # spatial modulation with QPSK on four antennas has 28 spans
_OUTAGE_GAP, _OUTAGE_DIVERSITY = 2.0, 3.0


class ErrorModel(NamedTuple):
    """What a link knows of its errors.

    Attributes
    ----------
    sensitivity : The exponent, times the noise variance.
    local : Where they can happen while the frame keeps its energy: between a scheme's frames, or on OFDM's units.
    spans : For each stream of several antennas, the signals ``[tx, n]`` whose fades cause them.
    """

    sensitivity: float
    local: Scheme | Cells | None
    spans: list[list[np.ndarray]] | None = None

    @classmethod
    def uncoded(cls, min_distance: float, local: Scheme | Cells) -> "ErrorModel":
        """Chernoff's bound on the nearest symbols."""
        return cls(min_distance / 4, local)

    @classmethod
    def coded(cls, bits_a_unit: float, unit_energy: float) -> "ErrorModel":
        """A code fails some 3 dB above the capacity's limit. A few paths must fade down to that."""
        return cls(_OUTAGE_DIVERSITY * unit_energy / (_OUTAGE_GAP * (2**bits_a_unit - 1)), None)


class Sampled(NamedTuple):
    """A batch of weighted channels."""

    h: tf.Tensor
    paths: Paths | None
    weight: tf.Tensor
    is_faded: tf.Tensor
    bits: tf.Tensor | None = None  # that the frames must carry, if the proposal draws them too
    noise: tf.Tensor | None = None  # [batch, time sample]: likewise, for a noise variance of 1


def plain_frames(batch_size: tf.Tensor) -> tf.Tensor:
    """``[batch]``: True for those that keep the true distribution."""
    return config.tf_rng.uniform([batch_size], dtype=tf.float64) < _PLAIN


class _Family(NamedTuple):
    proposals: FormProposals | CellProposals
    log_shares: tf.Tensor  # [frame or 1, member]
    is_deep: np.ndarray  # [member]

    def terms(self, coefficients: tf.Tensor) -> tf.Tensor:
        """``[frame, member]``: each one's share times its density over the true one."""
        return tf.exp(tf.minimum(self.log_shares + self.proposals.log_ratios(coefficients), 600.0))


class Sampler:
    """Draws from `channel`, which must be Gaussian."""

    def __init__(self, channel: Any, to_taps: PathsToTaps, errors: ErrorModel) -> None:
        grid, self._errors, self._source = to_taps.grid, errors, source_of(channel, to_taps)
        # The fastest two paths rotate against each other by a third of a cycle in a segment.
        count = max(8, math.ceil(6 * channel.max_doppler / grid.doppler_resolution))
        segments = Segments(grid, grid.num_units if grid.num_units <= max(_SAMPLE_BY_SAMPLE, count) else count)
        self._times, self._events, self._constant_forms = segments.middles, None, None
        self._codewords: CodewordProposal | None = None
        with tf.init_scope():
            if isinstance(errors.local, Scheme) and self._source.size > 1:
                most = min(_MAX_EVENTS, _EVENT_WORK * (16 if self._source.is_constant else 1) // self._source.size**2)
                self._events = find_events(errors.local, segments, most, self._source.typical(self._times))
                if self._events and lists_codewords(block_size(errors.local), grid.num_units, errors.local.num_bits):
                    self._codewords = CodewordProposal(errors.local, to_taps.num_taps)
            if isinstance(self._source, ProcessSource):  # XLA would take minutes to fold these
                self._constant_forms = self._forms(self._source.shapes()).numpy()

    def _forms(self, shapes: Shapes) -> tf.Tensor:
        """``[frame or 1, 1 + event, K, K]``: the frame's energy, and then each error event's."""
        if self._constant_forms is not None:
            return tf.constant(self._constant_forms)
        energy = energy_form(shapes, self._times)[:, None]
        if self._events is None:
            return energy
        return tf.concat([energy, image_forms(shapes, self._times, self._events.signals)], axis=1)

    def _of_forms(self, shapes: Shapes, exponent: tf.Tensor, mild: tf.Tensor) -> _Family:
        forms, num_events = self._forms(shapes), 0 if self._events is None else len(self._events.signals)
        strengths = tf.concat([mild, exponent * [*_DEEP, *[_LOCAL_STRENGTH] * num_events]], axis=1)
        members = tf.gather(forms, [0] * (len(_MILD) + len(_DEEP)) + list(range(1, 1 + num_events)), axis=1)
        proposals = FormProposals(members * tf.cast(strengths, tf.complex128)[..., None, None], shapes.has_direct)
        deep = (1 - _MILD.sum() - _LOCAL * bool(num_events)) * np.array(list(_DEEP.values()))
        log_shares = tf.constant(np.log([[*_MILD, *deep]]))
        if self._events is not None:  # each by its share of the union bound on this channel
            log_events = tf.nn.log_softmax(self._events.log_counts + proposals.log_chances[:, -num_events:])
            log_shares = tf.concat([log_shares + 0 * log_events[:, :1], np.log(_LOCAL) + log_events], axis=1)
        return _Family(proposals, log_shares, np.arange(members.shape[1]) >= len(_MILD))

    def _family(self, shapes: Shapes, exponent: tf.Tensor) -> _Family:
        steps = np.arange(1, len(_MILD) + 1) / (len(_MILD) + 1)
        mild = (1 + min(_DEEP) * exponent) ** steps - 1
        if not isinstance(self._errors.local, Cells):
            return self._of_forms(shapes, exponent, mild)
        proposals = CellProposals(shapes, self._errors.local, tf.concat([mild, _LOCAL_STRENGTH * exponent], axis=1))
        log_shares = tf.constant(np.log([[*_MILD, 1 - _MILD.sum()]]))
        return _Family(proposals, log_shares, np.arange(len(_MILD) + 1) == len(_MILD))

    def _messages(self, member: tf.Tensor) -> tuple[tf.Tensor | None, tf.Tensor | float]:
        """Few messages admit the error events that fade most easily, so in a tiny frame a member draws the bits too.

        The second result is each member's density of those bits over the true one. `CodewordProposal` comes last.
        """
        if self._events is None or self._events.messages is None:
            return None, 1.0
        ratios = np.pad(self._events.messages, [(len(_MILD) + len(_DEEP), 0), (0, 0)], constant_values=1)
        ratios, count = ratios if self._codewords else ratios[:-1], ratios.shape[1]
        bounds = tf.gather(np.cumsum(ratios / count, axis=1)[:, :-1], member)
        message = tf.searchsorted(bounds, config.tf_rng.uniform([tf.shape(member)[0], 1], dtype=tf.float64))[:, 0]
        return tf.gather(label_bits(count.bit_length() - 1), message), tf.gather(ratios.T, message)

    def _exponent(self, no: tf.Tensor) -> tf.Tensor:
        return tf.minimum(self._errors.sensitivity / tf.cast(no, tf.float64), 1e9)

    def _weighted(self, draw: Draw, coefficients: tf.Tensor, terms: tf.Tensor, is_deep: np.ndarray) -> Sampled:
        """`terms` are ``[frame, member]``: each one's share times its density over the true one."""
        weight = 1 / (_PLAIN + (1 - _PLAIN) * draw.geometry_ratio * tf.reduce_sum(terms, axis=1))
        return Sampled(*draw.channel(coefficients), weight, tf.reduce_sum(terms * is_deep, axis=1) > _UNFADED)

    def __call__(self, batch_size: tf.Tensor, no: tf.Tensor) -> Sampled:
        """`no` is ``[batch]``, or ``[1]`` if it is the same for all."""
        exponent, is_plain = self._exponent(no), plain_frames(batch_size)
        overlaps = () if isinstance(self._errors.local, Cells) else ANY_FADE if self._codewords else WHOLE_FADE
        draw = self._source.draw(is_plain, exponent, overlaps)
        family = self._family(draw.shapes, exponent[:, None])
        member, is_listed = pick(family.log_shares, batch_size), tf.zeros_like(is_plain)
        if self._codewords:
            is_listed = ~is_plain & (config.tf_rng.uniform([batch_size], dtype=tf.float64) < _CODEWORDS)
        coefficients = tf.where((is_plain | is_listed)[:, None], draw.white, family.proposals.draw(draw.white, member))
        bits, ratios = self._messages(tf.where(is_plain, 0, tf.where(is_listed, family.is_deep.size, member)))
        if not self._codewords:
            terms = ratios * family.terms(coefficients)
            return self._weighted(draw, coefficients, terms, family.is_deep)._replace(bits=bits)
        no = self._errors.sensitivity / exponent
        coefficients, noise, ratio = self._codewords(draw.shapes, coefficients, bits, no, is_listed)
        terms = ratios * tf.concat([(1 - _CODEWORDS) * family.terms(coefficients), _CODEWORDS * ratio[:, None]], axis=1)
        return self._weighted(draw, coefficients, terms, np.append(family.is_deep, True))._replace(
            bits=bits, noise=noise
        )


def nearest_spans(stream: Scheme, scheme: Scheme) -> list[np.ndarray]:
    """The differences ``[tx, unit]`` of near codewords, over the least distance: one for each way to use antennas."""
    words = np.random.default_rng(0).permutation(stream._sample[1])
    differences = (words[:_SENT_WORDS, None] - words[: _SENT_WORDS**2]).reshape(-1, words.shape[1])
    sizes = np.sum(abs(differences) ** 2, axis=1)
    differences = differences[np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) :]]
    spans = differences.reshape(len(differences), stream.num_tx, -1) / np.sqrt(scheme._symbols[1])
    grams = spans @ spans.conj().swapaxes(1, 2)
    shapes = np.round(grams / np.trace(grams, axis1=1, axis2=2)[:, None, None], 6) + 0.0
    return list(spans[np.sort(np.unique(shapes, axis=0, return_index=True)[1])[:_MAX_SPANS]])


def _signals(antennas: Antennas, spans: list[list[np.ndarray]] | None) -> list[np.ndarray]:
    """Each is ``[tx, n]``. Without `spans`, it has an energy of 1 on each antenna that it uses."""
    singles = np.eye(antennas.num_tx)
    if spans is not None:
        return [place @ span for place, own in zip(np.split(singles, len(spans), axis=1), spans) for span in own]
    return list(np.vstack([singles, (singles[:-1] - singles[1:])[np.diag(antennas.tx_matrix, 1) > 0]])[..., None])


class ArraySampler(Sampler):
    """`powers` are those of the transmit antennas.

    An error needs a *signal* to fade at all receive antennas: that of one transmit antenna, the difference of two
    correlated neighbours, or that of two codewords. A signal uses one or more orthogonal *beams*. A beam is a channel
    of one antenna on each of the receiver's independent *branches*, so the proposals for one antenna serve: each frame,
    beam and branch stands in for a frame.
    """

    def __init__(self, channel: Any, to_taps: PathsToTaps, errors: ErrorModel, powers: np.ndarray) -> None:
        antennas = channel.antennas
        local = errors.local._replace(num_branches=antennas.num_rx) if isinstance(errors.local, Cells) else None
        super().__init__(channel, to_taps, errors._replace(local=local))
        (rx_factor, tx_factor), signals = antennas.factors(), _signals(antennas, errors.spans)
        beams = [
            (number, np.argmax(signal.any(axis=1)), direction, size**2)
            for number, signal in enumerate(signals)
            for vectors, sizes, _ in [np.linalg.svd(tx_factor.T @ signal, full_matrices=False)]
            for direction, size in zip(vectors.T + 0j, sizes)
            if size > 1e-6 * sizes[0]
        ]
        numbers, self._first_antennas, self._directions, gains = map(np.array, zip(*beams))
        self._uses = np.eye(len(signals))[:, numbers]  # [signal, beam]
        self._strengths = np.outer(gains * powers[self._first_antennas], np.sum(rx_factor**2, axis=0))  # [beam, branch]

    def __call__(self, batch_size: tf.Tensor, no: tf.Tensor) -> Sampled:
        (num_beams, num_branches), size = self._strengths.shape, self._source.size
        is_plain, draw = plain_frames(batch_size), self._source.draw_array(batch_size, self._first_antennas)
        exponent = self._exponent(no)[:, None] * self._strengths.ravel()
        if not self._source.is_constant or self._errors.local is not None:
            exponent = tf.broadcast_to(exponent, [batch_size, self._strengths.size])
        family = self._family(draw.shapes, tf.reshape(exponent, [-1, 1]))

        def along_beams(coefficients: tf.Tensor) -> tf.Tensor:
            return tf.einsum("bt,frtk->fbrk", self._directions, coefficients)

        member, white = pick(family.log_shares, batch_size), along_beams(draw.white)
        drawn = family.proposals.draw(tf.reshape(white, [-1, size]), tf.repeat(member, self._strengths.size))
        count = len(self._uses)
        signal = tf.where(is_plain, -1, config.tf_rng.uniform([batch_size], 0, count, tf.int32))
        is_chosen = (tf.one_hot(signal, count, dtype=tf.float64) @ self._uses)[..., None, None]
        change = (tf.reshape(drawn, tf.shape(white)) - white) * tf.cast(is_chosen, white.dtype)
        coefficients = draw.white + tf.einsum("bt,fbrk->frtk", self._directions.conj(), change)
        log_ratios = family.proposals.log_ratios(tf.reshape(along_beams(coefficients), [-1, size]))
        log_ratios = tf.reduce_sum(tf.reshape(log_ratios, [-1, num_beams, num_branches, family.is_deep.size]), axis=2)
        log_ratios = tf.einsum("sb,fbm->fsm", self._uses, tf.maximum(log_ratios, -1e300))
        terms = tf.reduce_mean(tf.exp(tf.minimum(family.log_shares + log_ratios, 600.0)), axis=1)
        return self._weighted(draw, coefficients, terms, family.is_deep)
