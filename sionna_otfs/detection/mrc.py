"""The iterative rake receiver. Rows of samples are ``[frame, N]``, one for each delay bin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..channel.operator import TimeChannel, to_samples
from ..core.chunks import Tensors
from ..core.layer import register
from ..core.split import Split, dft, select
from ..mapping.alphabet import Likelihood
from ..mapping.index.scheme import IndexModulation
from ..mapping.modulations import is_square
from ..waveform.modem import demodulated, modulated
from .calibration import INDEXED_RAKE, PLAIN_RAKE, RAKE_FEATURES
from .chunked import ChunkedDetector, Received
from .kinds import MRC, check_rake
from .solver.pooled import Spectrum

_KEYS = MRC.defaults()
_NO_ENERGY = 1e-12  # of a delay bin whose taps are all 0, against the frame's power of 1


class _State(NamedTuple):
    """All but `error` are ``[frame, delay bin, N]``."""

    samples: Split  # the estimate of what was sent
    residual: Split
    combined: Split  # the rake's output, on the units
    error: tf.Tensor  # [frame]: the residual's mean power


def _nearest(z: Split, points: list[Split]) -> Split:
    best, least = points[0].map(lambda x: x + tf.zeros_like(z.re)), z.minus(points[0]).power()
    for point in points[1:]:
        distance = z.minus(point).power()
        best = Split(*(tf.where(distance < least, new, old) for new, old in zip(point, best)))
        least = tf.minimum(distance, least)
    return best


def _on_lattice(z: Split, step: float, edge: float) -> Split:
    """The nearest point of square QAM, whose levels are odd multiples of `step`."""
    return z.map(lambda x: tf.clip_by_value((2 * tf.floor(x / (2 * step)) + 1) * step, -edge, edge))


def _times(rows: Split, matrix: np.ndarray) -> Split:
    real_form = np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
    return Split(*tf.split(tf.concat(rows, -1) @ tf.constant(real_form, rows.re.dtype), 2, axis=-1))


@register
class MRCDetector(ChunkedDetector):
    r"""The rake of Thaj and Viterbo for zero-padded frames, in its delay-time form.

    An iteration takes one delay bin after another. For bin l, with its samples s, the taps $h_p$ that carry them and
    the residual e, it combines the paths by maximal ratio and decides each unit:

    $$ c = s + \frac{\sum_p h_p^* \, e[l + p]}{\sum_p |h_p|^2} $$

    $$ s' = (1 - \text{damping}) \, c + \text{damping} \cdot \text{decide}(c) $$

    It then subtracts $h_p (s' - s)$ from each $e[l + p]$.

    A frame stops once an iteration fails to lower its residual. With index modulation a unit may also be decided as 0,
    and each subframe then takes the nearest legal pattern. The LLRs are max-log.

    Parameters
    ----------
    scheme : An `IndexModulation` on a grid with zero padding. The waveform must be OTFS or OTSM.
    num_iter : The largest number of iterations.
    damping : The weight of the decisions. By default that of the authors: 1 for up to 16 points, 0.25 for up to 64,
        and 0.05 beyond.
    one_tap_start : Start from the decisions of a one-tap equaliser in time and frequency, and not from 0.
    calibrate : Scale the LLRs down so that their magnitudes match the actual error probabilities. No sign changes.
    hard_out, chunk_size, constellation, precision : As for `Detector`, whose input and output it has.

    References
    ----------
    Thaj and Viterbo (2020), Algorithm 2.

    Examples
    --------
    Two paths, and four frames at Eb/N0 = 30 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4, 15e3, 5, "zero_padding"), "none")
    >>> channel = so.FixedPaths(gain=[1, 0.5], delay=[0, 8e-6], doppler=[0, 900])
    >>> bits, bits_hat = so.Link(scheme, channel, so.MRCDetector(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    has_floor = True

    scheme: IndexModulation

    def __init__(
        self,
        scheme: IndexModulation,
        num_iter: int = _KEYS.num_iter,
        damping: float | None = _KEYS.damping,
        *,
        one_tap_start: bool = _KEYS.one_tap_start,
        calibrate: bool = _KEYS.calibrate,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme, hard_out=hard_out, **kwargs)
        check_rake(scheme)
        self.num_iter, self.one_tap_start = _KEYS.checked("num_iter", num_iter), bool(one_tap_start)
        self.calibrate = bool(calibrate)
        self.damping = _KEYS.checked("damping", damping) or _KEYS.default_damping(scheme)
        grid = scheme.grid
        rows = np.broadcast_to(np.eye(grid.num_doppler_bins)[..., None], [grid.num_doppler_bins, *grid.shape])
        columns = modulated(grid, Split.constant(rows, tf.float64)).joined().numpy()
        if not np.allclose(columns, columns[..., :1]):
            raise ValueError(f"MRCDetector needs one transform for all delay bins, which {grid.waveform} lacks.")
        self._to_time = columns[..., 0]

    def _units_per_chunk(self) -> int:
        return 2**15  # a step is small, so it takes several frames to outweigh its launch

    def _check_channel(self, antennas: tuple[int, ...], num_taps: int) -> None:
        check_rake(self.scheme, antennas, num_taps)

    def _decision(self, points: tf.Tensor) -> Callable[[Split], Split]:
        flat, scheme = tf.reshape(points, [-1]), self.scheme
        empty = [Split.constant(np.zeros(()), self.rdtype)] * (scheme.num_slots < scheme.num_blocks)
        if (
            self.constellation is None
            and is_square(scheme.modulation)
            and flat.shape[0] > 4
            and len(self._standard_points) == 1
        ):
            levels = np.abs(self._standard_points.real)
            return lambda z: _nearest(z, [_on_lattice(z, levels.min(), levels.max()), *empty])
        return lambda z: _nearest(z, [*map(Split.of, tf.unstack(flat)), *empty])

    def _first_estimate(self, received: Received, decide: Callable[[Split], Split]) -> Split:
        """The frame, from each symbol's taps as if they were constant during that symbol."""
        grid = self.scheme.grid
        if not self.one_tap_start:
            return received.y.map(tf.zeros_like)
        still = received.taps.map(lambda x: tf.linalg.matrix_transpose(tf.reduce_mean(x, axis=3)))
        bins = np.arange(grid.num_delay_bins)
        response = _times(still, np.exp(-2j * np.pi * np.outer(bins[: still.re.shape[2]], bins) / bins.size))
        matched = response.conj_times(dft(modulated(grid, received.y)))
        equalised = matched.scaled(1 / (response.power() + received.no / self.scheme.mean_energy))
        return decide(demodulated(grid, dft(equalised, inverse=True))).scaled(self.scheme.data_mask())

    def _sweep(self, state: _State, taps: Split, energy: tf.Tensor, decide: Callable[[Split], Split]) -> _State:
        """One iteration. `taps` are ``[delay bin, tap, frame, N]``, by the bin that was sent."""
        count, span = taps.re.shape[:2]
        is_data = tf.constant(self.scheme.data_mask(), self.rdtype)
        old, residual = (x.map(lambda x: tf.transpose(x, [1, 0, 2])) for x in (state.samples, state.residual))
        residual = residual.map(lambda x: tf.pad(x, [[0, 1], [0, 0], [0, 0]]))

        def step(index: tf.Tensor, window: Split, done: tf.TensorArray) -> tuple[Any, ...]:
            own, before = (x.map(lambda x: tf.gather(x, index)) for x in (taps, old))
            gathered = own.conj_times(window).map(lambda x: tf.reduce_sum(x, axis=0))
            combined = before.plus(gathered.scaled(1 / tf.gather(energy, index)))
            units = _times(combined, self._to_time.conj().T)
            decided = _times(decide(units), self._to_time)
            after = combined.scaled(1 - self.damping).plus(decided.scaled(self.damping)).scaled(is_data[index])
            window = window.minus(own.times(after.minus(before)))
            following = Split(
                *(tf.concat([a[1:], tf.gather(b, index + span)[None]], 0) for a, b in zip(window, residual))
            )
            return index + 1, following, done.write(index, tf.stack([*after, *window.part(0), *units]))

        start = 0, residual.part(slice(span)), tf.TensorArray(self.rdtype, count, element_shape=[6, *old.re.shape[1:]])
        _, window, done = tf.while_loop(lambda index, *_: index < count, step, start, maximum_iterations=count)
        rows = tf.unstack(tf.ensure_shape(done.stack(), [count, 6, *old.re.shape[1:]]), axis=1)
        tails = (*old.part(slice(count, None)), *window.part(slice(span - 1)), *old.part(slice(count, None)))
        whole = [tf.transpose(tf.concat(pair, axis=0), [1, 0, 2]) for pair in zip(rows, tails)]
        samples, left, combined = (Split(*whole[first : first + 2]) for first in (0, 2, 4))
        return _State(samples, left, combined, tf.reduce_mean(left.power(), axis=[1, 2]))

    def _detect(self, received: Received, frames: Tensors, shared: Tensors, found: Tensors | None) -> Tensors:
        grid, decide, span = self.scheme.grid, self._decision(shared["points"]), received.taps.re.shape[1]
        count = grid.num_delay_bins - span + 1  # the bins that can be sent. Any padding among them stays empty
        taps = received.taps.map(
            lambda x: tf.transpose(tf.stack([x[:, p, :, p : p + count] for p in range(span)]), [3, 0, 1, 2])
        )
        energy = tf.reduce_sum(taps.power(), axis=1) + _NO_ENERGY
        first = to_samples(grid, self._first_estimate(received, decide))
        samples, residual = (
            Split(*tf.unstack(tf.linalg.matrix_transpose(tf.reshape(both, [-1, 2, *grid.shape])), axis=1))
            for both in (first, to_samples(grid, received.y) - TimeChannel(grid, received.taps).apply(first))
        )

        def iterate(live: tf.Tensor, old: _State) -> tuple[tf.Tensor, _State]:
            new = self._sweep(old, taps, energy, decide)
            return live & (new.error < old.error), select(live, new, old)

        no = received.no[:, 0, 0]
        start = no > 0, _State(samples, residual, samples, no + self.rdtype.max / 2)
        _, end = tf.while_loop(lambda live, _: tf.reduce_any(live), iterate, start, maximum_iterations=self.num_iter)
        # The residual's power estimates the noise plus the interference from wrong decisions.
        inv_var = 1 / (tf.transpose(tf.reduce_mean(1 / energy, axis=2)) * tf.maximum(end.error, no)[:, None])
        inv_var = tf.tile(tf.pad(inv_var, [[0, 0], [0, span - 1]])[:, None], [1, grid.num_doppler_bins, 1])
        fields = (*end.combined.map(tf.linalg.matrix_transpose).scaled(2 * inv_var), inv_var)
        return Likelihood(*map(self._subframes.to_blocks, fields))._asdict() | self._overconfidence(
            received, energy, inv_var
        )

    def _overconfidence(self, received: Received, energy: tf.Tensor, inv_var: tf.Tensor) -> Tensors:
        """What `RakeScaling` needs, from the channel's `energy` at each sample and the `inv_var` of each unit."""
        no, spectrum = received.no[..., None], Spectrum(self.scheme.grid, received.taps, received.energy[..., None])
        inverse = 1 / (self.scheme.mean_energy * spectrum.power + no)
        linear = spectrum.mean(spectrum.power * inverse) / spectrum.mean(no * inverse)
        linear, matched = linear[:, 0, 0, 0] + _NO_ENERGY, (received.energy / received.no)[:, 0, 0]
        mean_inv_var = tf.reduce_mean(self._subframes.to_blocks(inv_var), axis=[1, 2, 3])
        harmonic = tf.reduce_mean(1 / tf.reduce_mean(1 / energy, axis=2), axis=0)
        evenness = harmonic / tf.reduce_mean(energy, axis=[0, 2])
        return {"gain": mean_inv_var / linear, "interference": matched / linear - 1, "evenness": evenness}

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None) -> tf.Tensor:
        outputs = self._run(y, h, no)
        llrs = self._llrs(outputs, maxlog=True)
        if self.calibrate and not self._gives_bits:
            scaling = INDEXED_RAKE if self.scheme.num_index_bits else PLAIN_RAKE
            flat = tf.reshape(llrs, [-1, llrs.shape[-1]])
            llrs = outputs.unstacked(scaling(self.scheme, flat, *map(outputs.get, RAKE_FEATURES)))
        return self._output(llrs)
