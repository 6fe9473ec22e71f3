"""The OFDM baseline, from Sionna's blocks on the same time-domain channel."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import mapping, mimo, ofdm

from ..channel.prefix import whitened
from ..core.grid import DelayDopplerGrid
from ..core.layer import fold, register, unfold, with_antennas
from ..core.split import Split, power
from ..core.state import borrowed_state
from ..core.values import real
from ..detection.detector import Detection
from ..detection.ep import LMMSEDetector
from ..estimation.csi_errors import GaussianCSIError
from ..estimation.estimator import Estimate
from ..estimation.ofdm import OFDMEstimator
from ..mapping.index.scheme import SCHEME, IndexModulation
from ..mapping.modulations import bits_per_symbol, checked_modulation, is_square, min_distance, standard_points
from ..waveform.modem import strip_prefixes
from .base import BaseLink, Decided, Frames, Known
from .codes import Coded
from .importance.sampler import ErrorModel
from .loop import Loop, has_nan, run_until_decoded
from .ofdm_layout import (
    OFDM,
    check_turbo,
    ofdm_grid,
    pilot_combs,
    pilot_layout,
    sparse_combs_warning,
    sparse_pilots_warning,
)
from .payload import Code, Symbols, payload_of

_KEYS, _CODE = OFDM.defaults(), Coded.defaults()


@register
class OFDMLink(BaseLink):
    """Sionna's OFDM through `ApplyTaps`, so that it meets the same fading as OTFS, interference and all.

    Parameters
    ----------
    grid : Gives M subcarriers, N symbols, their spacing, and the prefix that each symbol gets.
    channel : As for `Link`.
    modulation : As for `IndexModulation`.
    snr : As for `Link`. Eb/N0 includes the energy of prefixes and pilots.
    receiver : ``"one_tap"`` is Sionna's LMMSE equaliser on each subcarrier, across any antennas. ``"lmmse"`` solves
        each symbol's full system, and so removes inter-carrier interference. It takes no estimator.
    csi : ``"perfect"`` gives the one-tap receiver the taps averaged over each FFT window, and the power of
        the interference as noise. ``"ls"`` is Sionna's LS estimator with linear interpolation.
        ``"smoothed"`` interpolates by LMMSE from the taps' span and `max_doppler`. With either, T transmit antennas
        each send their pilots on every T-th subcarrier. A `GaussianCSIError` adds its error to perfect CSI.
    pilot_symbols : The symbols that Sionna's Kronecker pattern fills. By default none with perfect CSI, and
        otherwise 5 in 16, spread from the first to the last, or more if `max_doppler` needs them.
    max_doppler : In hertz, for the default pilots and for ``"smoothed"``. By default the channel's, plus any
        frequency offset.
    num_taps, rolloff, precursor, normalize_taps, user_powers_db, impairments, code : As for `Link`.
    before_channel, after_channel, synchronization, window_offset : As for `Link`.
    num_outer_iter : Passes through equaliser and decoder. From the second, Sionna's `MMSEPICDetector` cancels on each
        subcarrier what the decoder knows of the other antennas. It is for the one-tap receiver.
    hard_out : Return bits, or else LLRs.

    Its input and output are those of `Link`.

    Examples
    --------
    >>> link = so.OFDMLink(so.DelayDopplerGrid(16, 4), so.FixedPaths([1], [0], [100]), modulation="16qam")
    >>> bits, bits_hat = link(2, 30.0)
    >>> bits.shape.as_list(), int(np.sum(bits != bits_hat))
    ([2, 256], 0)
    """

    def __init__(
        self,
        grid: DelayDopplerGrid,
        channel: Any,
        modulation: Any = SCHEME.modulation,
        snr: str = "ebno",
        *,
        receiver: str = _KEYS.receiver,
        csi: str | GaussianCSIError = "perfect",
        pilot_symbols: Sequence[int] | None = None,
        max_doppler: float | None = None,
        code: Code | None = None,
        num_outer_iter: int = _CODE.num_outer_iter,
        hard_out: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        grid = ofdm_grid(grid)
        super().__init__(grid, channel, snr, precision=precision, **kwargs)
        self.max_doppler = self._shift_at_receiver if max_doppler is None else real("max_doppler", max_doppler)
        method = "perfect" if isinstance(csi, GaussianCSIError) else csi
        pilots = pilot_layout(grid, _KEYS.checked("receiver", receiver), method, pilot_symbols, self.max_doppler)
        self._reads_pilots = method != "perfect"
        if self.synchronization:
            self.synchronization.check(grid, self.num_taps, self.impairments, self._reads_pilots, False)
        if self._reads_pilots:
            in_time = sparse_pilots_warning(grid, pilots, self.max_doppler)
            for message in filter(None, [in_time, sparse_combs_warning(grid, self.num_taps, self._array.num_tx)]):
                warnings.warn(message, stacklevel=2)
        self.modulation = modulation = checked_modulation(modulation)
        self.receiver, self.csi, self.pilot_symbols, self.hard_out = (
            receiver,
            csi,
            np.array(pilots, int),
            bool(hard_out),
        )
        self._data_symbols = np.setdiff1d(np.arange(grid.num_doppler_bins), pilots).astype(np.int32)
        self.code, self.num_outer_iter = code, _CODE.checked("num_outer_iter", num_outer_iter)
        check_turbo(receiver, self.num_outer_iter)
        num_bits = self._data_symbols.size * grid.num_delay_bins * bits_per_symbol(modulation)
        symbols = Symbols.of(modulation, np.zeros(num_bits, bool))
        self.payload = payload_of(num_bits, self.precision, code, self.hard_out, self.num_outer_iter, symbols)
        self._floor = 1e-12 if self.precision == "double" else 1e-6
        if receiver == "lmmse":
            self._lmmse = LMMSEDetector(IndexModulation(grid, "none", modulation=modulation), precision=self.precision)
        with self._as_sionnas():
            self._make_blocks(pilots)

    def _as_sionnas(self) -> contextlib.AbstractContextManager[None]:
        """Several of Sionna's OFDM blocks follow the global precision and not their own."""
        return borrowed_state(self.precision, generators=False)

    def _pilots(self) -> tuple[Any, float | None]:
        if not self.pilot_symbols.size:
            return None, self.max_doppler
        with self._as_sionnas():
            nothing = tf.zeros([1, self.resource_grid.num_tx, 1, self.resource_grid.num_data_symbols], self.cdtype)
            return self._grid_mapper(nothing)[0, :, 0], self.max_doppler

    def _error_model(self) -> ErrorModel:
        size = self.grid.num_delay_bins
        if self.code is not None:
            return ErrorModel.coded(self.payload.num_info_bits / (self._data_symbols.size * size), 1.0)
        return ErrorModel.uncoded(min_distance(standard_points(self.modulation)), self._cells(self._data_symbols))

    def _resource_grid(self, pilots: list[int], combs: np.ndarray) -> ofdm.ResourceGrid:
        """Sionna's own pattern for several antennas needs their number to divide M, so we share out that for one."""
        sizes, prefix = (*self.grid.shape, self.grid.subcarrier_spacing), self.grid.prefix_length
        if not pilots:
            return ofdm.ResourceGrid(*sizes, cyclic_prefix_length=prefix, pilot_pattern="empty")
        whole = ofdm.KroneckerPilotPattern(ofdm.ResourceGrid(*sizes), pilots)
        shares = np.tile(combs / np.sqrt(combs.mean(axis=1, keepdims=True)), len(pilots))[:, None]
        pattern = ofdm.PilotPattern(np.repeat(whole.mask, len(combs), axis=0), whole.pilots.numpy() * shares)
        return ofdm.ResourceGrid(*sizes, num_tx=len(combs), cyclic_prefix_length=prefix, pilot_pattern=pattern)

    def _make_blocks(self, pilots: list[int]) -> None:
        grid = self.grid
        combs = pilot_combs(grid.num_delay_bins, self._array.num_tx if self._reads_pilots else 1)
        self.resource_grid = self._resource_grid(pilots, combs)
        bits = bits_per_symbol(self.modulation)
        if is_square(self.modulation):
            points = mapping.Constellation("pam" if bits == 1 else "qam", bits)
        else:
            points = mapping.Constellation("custom", bits, tf.constant(standard_points(self.modulation), self.cdtype))
        self._mapper, self._demapper = (
            mapping.Mapper(constellation=points),
            mapping.Demapper("app", constellation=points),
        )
        if self.num_outer_iter > 1:
            self._cancel = canceller(standard_points(self.modulation))
        self._grid_mapper = ofdm.ResourceGridMapper(self.resource_grid)
        self._modulator = ofdm.OFDMModulator(grid.prefix_length)
        self._demodulator = ofdm.OFDMDemodulator(grid.num_delay_bins, 0, grid.prefix_length)
        if self._reads_pilots:
            self._estimator = OFDMEstimator(
                grid, self.resource_grid, pilots, combs, self.num_taps, self.max_doppler, self.csi == "smoothed"
            )

    def _response(self, taps: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """From ``[batch, N, M, P]``: each subcarrier's own gain, and each symbol's interference power."""
        size, components = self.grid.num_delay_bins, Split.of(taps)
        mean = components.map(lambda x: tf.reduce_mean(x, axis=2))
        interference = tf.reduce_mean(components.minus(mean.part(slice(None), slice(None), None)).power(), axis=2)
        kernel = np.exp(-2j * np.pi * np.outer(np.arange(self.num_taps), np.arange(size) - size // 2) / size)
        return mean.joined() @ tf.constant(kernel, self.cdtype), tf.reduce_sum(interference, axis=2, keepdims=True)

    def transmit(self, sent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        grid, transmit = self.grid, self._axes[1:]
        with self._as_sionnas():
            x = self._grid_mapper(self._mapper(tf.reshape(sent, [-1, self.resource_grid.num_tx, 1, sent.shape[-1]])))
            s = self._modulator(x)
        return tf.reshape(x, [-1, *transmit, *grid.shape]), tf.reshape(s, [-1, *transmit, grid.num_time_samples])

    def demodulate(self, r: tf.Tensor) -> tf.Tensor:
        with self._as_sionnas():
            return tf.reshape(self._demodulator(r), [-1, *self._axes[:1], *self.grid.shape])

    def _by_subcarrier(self, y: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tuple[Any, ...]:
        """The LLRs, the estimate's error, the broken frames, and what the equaliser was given."""
        pairs, error = self._array.shape, tf.zeros_like(no)
        h, foreign = with_antennas(h, 5), 0.0
        if self._prefix is not None:
            h, by_sample = self._prefix.split(h, 1.0)
            foreign = 0.0 if self._reads_pilots else tf.reduce_mean(by_sample, axis=3, keepdims=True)  # pilots show it
        response, err_var = self._response(strip_prefixes(self.grid, fold(h, 2)))
        if self._reads_pilots:
            estimate, err_var = map(fold, self._estimator(fold(y)[:, None, None], tf.repeat(no, pairs[0])))
            error = tf.reduce_mean(unfold(power(estimate - response), pairs), axis=[1, 2, 3, 4])
            response = estimate
        noise = no[:, None, None, None] + foreign + tf.reduce_sum(unfold(err_var, pairs), axis=2)
        fields = [tf.gather(x, self._data_symbols, axis=-2) for x in (y, unfold(response, pairs), noise)]
        x, no_eff = (tf.reshape(x, [-1, self.resource_grid.num_data_symbols]) for x in across_antennas(*fields))
        # A subcarrier with no gain at all is an erasure, not a division by zero.
        heard = tf.math.is_finite(no_eff) & tf.math.is_finite(power(x))
        llrs = self._demapper(
            tf.where(heard, x, tf.zeros_like(x)), tf.where(heard, tf.maximum(no_eff, self._floor), 1e6)
        )
        return llrs, error, has_nan(unfold(err_var, pairs)), fields

    def _loop(self, given: tuple[tf.Tensor, list[tf.Tensor]]) -> Loop:
        """From the first pass's LLRs, and what the equaliser was given."""

        def detect(_: Estimate, prior: tf.Tensor | None) -> Detection:
            if prior is None:
                return Detection(given[0], False)
            return Detection(
                tf.cond(tf.reduce_all(prior == 0), lambda: given[0], lambda: self._cancel(*given[1], prior)), False
            )

        return Loop(detect, self.payload.feedback, None, 0, self.num_outer_iter)

    def decide(self, frames: Frames, known: Known, needs_llrs: bool = False, solver: Any = None) -> Decided:
        y, h = (
            tf.reshape(frames.y, [-1, self._array.num_rx, *self.grid.shape]),
            frames.h if self._reads_pilots else known.h,
        )
        no = tf.maximum(known.no, self._floor * tf.reduce_mean(power(y), axis=[1, 2, 3]) + 1e-30)
        if self.receiver == "lmmse":
            with whitened(self._prefix, y, with_antennas(h, 5), no, 1.0) as (white, taps):
                llrs = self._lmmse(white, taps, no=no)
            by_symbol = tf.reshape(
                llrs, [-1, self.grid.num_doppler_bins, self.payload.num_bits // self._data_symbols.size]
            )
            llrs, error, broken, fields = tf.gather(by_symbol, self._data_symbols, axis=1), None, False, []
        else:
            with self._as_sionnas():
                llrs, error, broken, fields = self._by_subcarrier(y, h, no)
        given = tf.reshape(llrs, [-1, *self._axes[1:], self.payload.num_bits]), fields
        if self.num_outer_iter > 1 and self.payload.has_checks:
            last = run_until_decoded(self._loop, given, Estimate.known((), no), self.payload.decode)
        else:
            last = self._loop(given).run(Estimate.known((), no), given[0].shape[1:], is_trained=not self.hard_out)
        error = error if self._reads_pilots else self._csi_error(h, frames)
        return Decided(self.payload.output(last._replace(broken=last.broken | broken)), error, last.unsolved, last.llrs)


def _whitened(y: tf.Tensor, response: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Sionna's y, h and s for each unit. Single precision cannot invert these matrices at a high SNR."""
    scale = tf.cast(tf.math.rsqrt(noise), y.dtype)
    fields = tf.transpose(y * scale, [0, 2, 3, 1]), tf.transpose(response * scale[:, :, None], [0, 3, 4, 1, 2])
    return *(tf.cast(field, tf.complex128) for field in fields), tf.eye(y.shape[1], dtype=tf.complex128)


def across_antennas(y: tf.Tensor, response: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Sionna's LMMSE equaliser on each subcarrier: the unbiased estimates and their variances, ``[batch, tx, N, M]``.

    `y` is ``[batch, rx, N, M]``, `response` ``[batch, rx, tx, N, M]``, and `noise` broadcasts to `y`.
    """
    x, variance = mimo.lmmse_equalizer(*_whitened(y, response, noise), whiten_interference=False, precision="double")
    return tf.cast(tf.transpose(x, [0, 3, 1, 2]), y.dtype), tf.cast(tf.transpose(variance, [0, 3, 1, 2]), noise.dtype)


def canceller(points: np.ndarray) -> Callable[..., tf.Tensor]:
    """Sionna's MMSE-PIC: from the arguments of `across_antennas` and a decoder's LLRs to extrinsic ones like them."""
    bits = len(points).bit_length() - 1
    constellation = mapping.Constellation("custom", bits, tf.constant(points), precision="double")
    detector = mimo.MMSEPICDetector("bit", "app", constellation=constellation, precision="double")

    def cancel(y: tf.Tensor, response: tf.Tensor, noise: tf.Tensor, prior: tf.Tensor) -> tf.Tensor:
        by_unit = tf.transpose(tf.reshape(prior, [-1, *response.shape[2:], bits]), [0, 2, 3, 1, 4])
        white_y, white_h, covariance = _whitened(y, response, noise)
        llrs = detector(white_y, white_h, covariance[None, None, None], tf.cast(by_unit, tf.float64))
        return tf.reshape(tf.cast(tf.transpose(llrs, [0, 3, 1, 2, 4]), prior.dtype), [-1, *prior.shape[1:]])

    return cancel
