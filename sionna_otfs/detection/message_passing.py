"""The message-passing core of MLJSAPD, CMPD and the classical detector.

No probability mass function is held on an edge. An observation's message is Gaussian in x, so it is a
`Likelihood`, and leaving one edge out of a product is a subtraction. A symbol's message is only ever used
through its mean and energy, and damping those equals damping the mass function.
"""

from typing import Any, NamedTuple, cast

import tensorflow as tf

from ..core.chunks import Tensors
from ..core.layer import register
from ..core.split import Split, select
from ..mapping.alphabet import Alphabet, Evidence, Likelihood, Moments, softmax
from ..mapping.codewords import Subframes, subframes_of
from ..mapping.index.codewords import IndexCodewords
from ..mapping.index.scheme import IndexModulation
from .chunked import IterativeDetector, Received, damp
from .graph import Graph, factor_graph
from .kinds import Messages, check_array_graph, check_message_passing

_KEYS = Messages.defaults()
CERTAIN = 1e20  # the log-odds of a unit that cannot be empty


class MessagePassingDetails(NamedTuple):
    """What a message-passing detector returns beside its bits, with ``return_details=True``.

    Attributes
    ----------
    posterior : ``[batch, N, M, 1 + num_points]``: each unit's probability of being 0, then of each point.
    block_activity : ``[batch, num_subframes, num_blocks]``: the probability that each block is active.
    num_iter : ``[batch]``, int32: the iterations that each frame ran.

    With antennas, the first two have an axis tx after the batch.

    Examples
    --------
    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(4, 4))
    >>> y = so.IMMapper(scheme)(np.ones((1, scheme.num_bits)))  # the index bits 11 choose the last block
    >>> h = np.ones((1, scheme.grid.num_time_samples, 1))
    >>> llrs, details = so.MLJSAPD(scheme, return_details=True)(y, h, no=0.01)
    >>> details.block_activity.numpy().round().tolist()
    [[[0.0, 0.0, 0.0, 1.0]]]
    """

    posterior: Any
    block_activity: Any
    num_iter: Any


class Interference(NamedTuple):
    """A symbol's message as its observation sees it: the mean and energy of H[d, c] x[c] on each edge."""

    mean: Split
    energy: tf.Tensor


class Belief(NamedTuple):
    """What one iteration concludes, as blocks."""

    likelihood: Likelihood
    activity: tf.Tensor  # log u(1)/u(0) for each unit
    block_scores: tf.Tensor


class _State(NamedTuple):
    iteration: tf.Tensor
    messages: Interference
    symbols: Moments  # the posterior, which stands in for the messages on edges that were left out
    incoming: Likelihood  # on the edges
    total: Likelihood  # their product at each symbol
    activity: tf.Tensor
    memory: Any  # of the activity layers
    kept: Belief
    convergence: tf.Tensor  # [frame]
    used: tf.Tensor  # [frame]


def observation_messages(graph: Graph, y: Split, no: tf.Tensor, own: Interference) -> Likelihood:
    """Step 1: each observation's message, with the other symbols as Gaussian interference."""
    residual = y.minus(own.mean.map(graph.sum_at_observations)).map(graph.from_observations).plus(own.mean)
    own_variance = own.energy - own.mean.power()
    variance = graph.from_observations(graph.sum_at_observations(own_variance) + no) - own_variance
    weight = 1 / tf.maximum(variance, graph.from_frames(tf.reduce_min(no, axis=[1, 2])))
    return Likelihood(*graph.coupling.conj_times(residual).scaled(2 * weight), graph.coupling.power() * weight)


def _carrying(evidence: Evidence, activity: tf.Tensor) -> tf.Tensor:
    """The probability that a unit is not empty. The tanh cannot overflow, and is faster than exp."""
    lead = tf.tanh((activity + evidence.peak) / 2)
    return (1 + lead) / (1 + lead + evidence.share * (1 - lead))


def symbol_messages(alphabet: Alphabet, extrinsic: Likelihood, activity: tf.Tensor | None) -> Moments:
    """Step 6 before damping: each symbol's message, from the other observations and its activity."""
    evidence = alphabet.evidence(extrinsic)
    return evidence.moments if activity is None else evidence.weighted(_carrying(evidence, activity))


def symbol_posterior(alphabet: Alphabet, belief: Belief) -> tf.Tensor:
    """``[frame, 1 + num_points, block, unit, subframe]``."""
    points = alphabet.log_likelihoods(belief.likelihood, 1)
    return softmax(tf.concat([-belief.activity[:, None], points], axis=1), 1)


def convergence_indicator(evidence: Evidence, activity: tf.Tensor, threshold: float) -> tf.Tensor:
    """Step 7: how many units have a value of probability ``1 - threshold`` or more."""
    carrying = _carrying(evidence, activity)
    confident = tf.maximum(carrying * evidence.share, 1 - carrying) >= 1 - threshold
    return tf.cast(tf.reduce_sum(tf.cast(confident, activity.dtype), axis=[1, 2, 3]), tf.int32)


class MessagePassing(IterativeDetector):
    """The iteration that the algorithms share. A subclass supplies the activity of units and blocks."""

    scheme: IndexModulation
    has_floor = True  # on 16 x 8, one frame in 1,700 ends in a wrong fixed point at 24 dB
    decides_apart = is_approximate = True
    _extra_config = (
        *IterativeDetector._extra_config,
        "threshold",
        "max_edges",
        "return_details",
        "trainable_damping",
    )

    def __init__(
        self,
        scheme: IndexModulation,
        num_iter: int = _KEYS.num_iter,
        damping: float = _KEYS.damping,
        *,
        threshold: float = _KEYS.threshold,
        max_edges: int | None = None,
        return_details: bool = False,
        trainable_damping: bool = False,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        self.max_edges = _KEYS.checked("max_edges", max_edges)
        super().__init__(scheme, _KEYS, num_iter, damping, trainable_damping, hard_out=hard_out, **kwargs)
        check_message_passing(scheme)
        self.threshold = _KEYS.checked("threshold", threshold)
        self.return_details = bool(return_details)

    def _units_per_chunk(self) -> int:
        # A thinned graph is too small to keep a second core busy one frame at a time.
        return 256 if self.max_edges is None else 2**17 // self.max_edges

    def _check_channel(self, antennas: tuple[int, ...], num_taps: int) -> None:
        check_array_graph(self.scheme, antennas, num_taps, self.max_edges)

    def _initial_memory(self, like: tf.Tensor) -> Any:
        return ()

    def _activity(self, unit_llrs: tf.Tensor, memory: Any, damping: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, Any]:
        """From each unit's log-odds of being active: the message back to it, block scores, new memory."""
        raise NotImplementedError

    def _detect(self, received: Received, frames: Tensors, shared: Tensors, found: Tensors | None) -> Tensors:
        scheme, subframes = self.scheme, subframes_of(self.scheme, received.num_tx)
        alphabet, all_active = (
            cast(IndexCodewords, self._codewords(shared["points"], subframes)).alphabets[0],
            scheme.num_blocks == 1,
        )
        graph = factor_graph(scheme, received.taps, self.max_edges, received.antennas)

        def running(state: _State) -> tf.Tensor:
            return state.convergence < subframes.num_data_units

        def listen(state: _State) -> _State:
            """Steps 1 to 5 and 7 to 9."""
            mean, variance = graph.remainder(state.symbols)
            incoming = observation_messages(graph, received.y.minus(mean), received.no + variance, state.messages)
            if alphabet.is_real:
                incoming = incoming._replace(im=tf.zeros_like(incoming.im))
            total = Likelihood(*map(graph.sum_at_symbols, incoming))
            likelihood = Likelihood(*map(subframes.to_blocks, total))
            evidence = alphabet.evidence(likelihood)
            if all_active:
                certain = tf.zeros_like(evidence.peak) + CERTAIN
                activity, block_scores, memory = certain, certain[:, :, 0], state.memory
            else:
                damping = shared["damping"][state.iteration]
                activity, block_scores, memory = self._activity(evidence.log_total, state.memory, damping)
            convergence = convergence_indicator(evidence, activity, self.threshold)
            # The indicator starts at -1, so the first iteration is always kept.
            keep = running(state) & (convergence > state.convergence)
            return _State(
                state.iteration + 1,
                state.messages,
                Moments(*map(subframes.to_frames, evidence.weighted(_carrying(evidence, activity)))),
                incoming,
                total,
                subframes.to_frames(activity),
                memory,
                select(keep, Belief(likelihood, activity, block_scores), state.kept),
                tf.where(running(state), convergence, state.convergence),
                state.used + tf.cast(running(state), tf.int32),
            )

        def answer(state: _State) -> _State:
            """Step 6. It is needed only if another iteration follows."""
            extrinsic = Likelihood(
                *(graph.from_symbols(whole) - own for whole, own in zip(state.total, state.incoming))
            )
            message = symbol_messages(alphabet, extrinsic, None if all_active else graph.from_symbols(state.activity))
            new = Interference(
                graph.coupling.times(Split(message.re, message.im)), graph.coupling.power() * message.energy
            )
            return state._replace(messages=damp(new, state.messages, shared["damping"][state.iteration - 1]))

        edges = tf.zeros_like(graph.coupling.re)
        blocks = tf.zeros([received.no.shape[0], *subframes.units.shape], edges.dtype)
        energy = alphabet.size / (alphabet.size + (not all_active))  # of the uniform first message
        uniform = Interference(Split(edges, edges), energy * graph.coupling.power())
        nothing, counter = (
            Belief(Likelihood(blocks, blocks, blocks), blocks, blocks[:, :, 0]),
            tf.zeros(blocks.shape[0], tf.int32),
        )
        start = _State(
            tf.constant(0),
            uniform,
            Moments(*map(subframes.to_frames, (blocks, blocks, blocks + energy, blocks + energy / 2))),
            nothing.likelihood,
            nothing.likelihood,
            blocks,
            self._initial_memory(blocks),
            nothing,
            counter - 1,
            counter,
        )
        (end,) = tf.while_loop(
            lambda state: tf.reduce_any(running(state)),
            lambda state: (listen(answer(state)),),
            (listen(start),),
            maximum_iterations=self.num_iter - 1,
        )
        outputs = end.kept.likelihood._asdict() | {"block_scores": end.kept.block_scores}
        return outputs | (self._details(subframes, alphabet, end) if self.return_details else {})

    def _details(self, subframes: Subframes, alphabet: Alphabet, end: _State) -> Tensors:
        by_value = symbol_posterior(alphabet, end.kept)
        points = subframes.to_frames(by_value[:, 1:])  # [frame x point, N, M]
        points = tf.transpose(tf.reshape(points, [-1, alphabet.size, *points.shape[1:]]), [0, 2, 3, 1])
        outside = 1 - subframes.to_frames(tf.ones_like(by_value[:, 0]))
        empty = subframes.to_frames(by_value[:, 0]) + outside
        return {
            "posterior": tf.concat([empty[..., None], points], axis=3),
            "block_activity": tf.transpose(tf.sigmoid(end.kept.block_scores), [0, 2, 1]),
            "num_iter": end.used,
        }

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None) -> Any:
        outputs, decides = self._run(y, h, no), self.hard_out and self._wanted != "exact"
        if not decides:
            del outputs["block_scores"]
        bits = self._output(self._llrs(outputs, maxlog=decides))
        if not self.return_details:
            return bits
        posterior, activity = (outputs.unstacked(outputs[name]) for name in MessagePassingDetails._fields[:2])
        return bits, MessagePassingDetails(posterior, activity, outputs["num_iter"])


@register
class CMPD(MessagePassing):
    """Customised message passing detection: Algorithm 2 of the paper.

    Symbols and observations exchange messages about each unit's value, which is 0 or a point of the constellation S.
    The messages ignore the blocks. At the end each unit has the LLR ``log(sum_S p(x) / p(0))``, and each subframe takes
    the legal pattern whose blocks have the highest mean LLRs.

    Its parameters, input and output are those of `MLJSAPD`, without `activity_rule`.

    References
    ----------
    Qian et al. (2023), Algorithm 2.

    Examples
    --------
    Two paths, and four frames at Eb/N0 = 30 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4))
    >>> channel = so.FixedPaths(gain=[1, 0.5], delay=[0, 8e-6], doppler=[0, 900])
    >>> bits, bits_hat = so.Link(scheme, channel, so.CMPD(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    def _activity(self, unit_llrs: tf.Tensor, memory: Any, damping: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, Any]:
        return tf.zeros_like(unit_llrs), tf.reduce_mean(unit_llrs, axis=2), memory


@register
class MPDetector(MessagePassing):
    """Message passing with Gaussian interference over the constellation alone, for ``kind="none"``.

    Its parameters, input and output are those of `MLJSAPD`, without `activity_rule`.

    References
    ----------
    Raviteja et al. (2018).

    Examples
    --------
    Two paths, and four frames at Eb/N0 = 30 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4), "none")
    >>> channel = so.FixedPaths(gain=[1, 0.5], delay=[0, 8e-6], doppler=[0, 900])
    >>> bits, bits_hat = so.Link(scheme, channel, so.MPDetector(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    def __init__(
        self,
        scheme: IndexModulation,
        num_iter: int = _KEYS.num_iter,
        damping: float = _KEYS.damping,
        *,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, num_iter, damping, hard_out=hard_out, **kwargs)
        check_message_passing(scheme, classical=True)
