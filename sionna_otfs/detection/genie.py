"""The genie bound."""

from typing import Any

import tensorflow as tf

from ..channel.delay_doppler import couplings, unit_images
from ..channel.operator import TX, Pairs, TimeChannel, operator_of, to_samples, to_units
from ..core.chunks import Tensors
from ..core.layer import register
from ..core.split import Split
from ..mapping.alphabet import Likelihood
from ..mapping.codewords import subframes_of
from .chunked import ChunkedDetector, Received


@register
class GenieDetector(ChunkedDetector):
    """A matched filter for each unit, after a genie has removed all other units' interference.

    Each subframe is then demapped exactly. This is a reference curve, not a receiver: it needs the frame
    that was sent, as ``detector(y, h, no=no, x=x)``, which `Link` supplies. For symbol bits it is the
    matched-filter bound. For index bits it treats the units' noise as independent, so it is a close approximation
    there and not a strict bound.

    Its parameters, other input and output are those of `Detector`.

    Examples
    --------
    Two paths, and four frames at Eb/N0 = 30 dB:

    >>> scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4))
    >>> channel = so.FixedPaths(gain=[1, 0.5], delay=[0, 8e-6], doppler=[0, 900])
    >>> bits, bits_hat = so.Link(scheme, channel, so.GenieDetector(scheme, hard_out=True))(4, 30.0)
    >>> int(np.sum(bits != bits_hat))
    0
    """

    needs_sent_frame = True

    def _column_energy(self, taps: Split) -> tf.Tensor:
        """The squared norm of each unit's column of H."""
        grid = self.scheme.grid
        if not grid.is_otfs:  # a row of units at a time, which bounds the memory
            rows = tf.reshape(tf.range(grid.num_units), grid.shape)
            energy = tf.map_fn(
                lambda units: tf.reduce_sum(unit_images(grid, taps, units).power(), axis=2),
                rows,
                fn_output_signature=tf.TensorSpec([taps.re.shape[0], grid.num_delay_bins], taps.re.dtype),
            )
            return tf.transpose(energy, [1, 0, 2])
        if taps.re.shape[1] > self.scheme.grid.num_delay_bins:
            return tf.reduce_sum(couplings(self.scheme.grid, taps).power(), axis=[1, 2])
        by_sample = tf.reshape(TimeChannel(grid, taps).column_energy(), [-1, *self.scheme.grid.shape])
        return tf.broadcast_to(tf.reduce_mean(by_sample, axis=1, keepdims=True), by_sample.shape)

    def _detect(self, received: Received, frames: Tensors, shared: Tensors, found: Tensors | None) -> Tensors:
        grid, x = self.scheme.grid, Split.of(frames["x"])
        channel, energy = operator_of(grid, received.taps, received.antennas), self._column_energy(received.taps)
        noise = to_samples(grid, received.y) - channel.apply(to_samples(grid, x))
        energy = Pairs(received.antennas).summed(energy, TX)
        matched = to_units(grid, channel.adjoint(noise)).plus(x.scaled(energy))
        fields = (*matched.scaled(2 / received.no), energy / received.no)
        return Likelihood(*map(subframes_of(self.scheme, received.num_tx).to_blocks, fields))._asdict()

    def call(self, y: tf.Tensor, h: tf.Tensor, no: Any = None, x: tf.Tensor | None = None) -> tf.Tensor:
        if x is None:
            raise ValueError("GenieDetector needs the frame that was sent: call it as detector(y, h, no=no, x=x).")

        def data(h: tf.Tensor) -> tf.Tensor:
            antennas = [("transmit antennas", size) for size in h.shape[2:-2]]
            return self._frame("x", x, self.scheme.grid.shape, antennas) - self._pilots([size for _, size in antennas])

        return self._output(self._llrs(self._run(y, h, no, x=data)))
