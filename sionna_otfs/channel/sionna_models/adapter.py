"""Sionna's channel models as sources of taps."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ChannelModel, CIRDataset, tr38901

from ...core.layer import Layer, fold, register, unfold
from ...core.split import power
from ...core.values import choice, instance, integer, real
from ..antennas import Antennas, antenna_axes, as_array, check_standard_antennas, checked_antennas
from ..base import MAX_DRAWS, PROBE_SIZE, ChannelSource, power_of_set, sampled_power
from ..span import STANDARD_SPANS, check_span, taps_needed
from ..taps import PathsToTaps, by_tap, from_components
from .draws import Drawer, Sample, SatelliteTDL, antennas_of, by_pair, is_system_level, max_doppler_of, topology_of

_POOL_BYTES = 2**29
_INTERPOLATION_ERROR = 1e-5  # of a path's gain, at the worst Doppler shift and sample
_BAND_MARGIN, _ROUNDING = 1.05, 1e-13  # the worst is at the band's edge, and the weights must not swell rounding errors
# Shares of a system-level model's power that may arrive after the last tap: by default, and at most. Cutting off
# the pulse's side lobes loses as much.
_DEFAULT_LATE, _MOST_LATE = 1e-3, 1e-2
_MAX_3GPP_DRAWS = 2**13  # for their mean power. Each takes a few milliseconds
_SNAPSHOTS, _SNAPSHOT_CYCLES = 16, 30.0  # cycles of the largest Doppler shift, in which even a cluster's rays diverge


def _read_dataset(dataset: CIRDataset, max_channels: int) -> tuple[Sample, Antennas | None]:
    """The dataset's channels. Its iterator cannot run under XLA, and ignores the batch size asked for."""
    gains: list[np.ndarray] = []
    delays = []
    for gain, delay in dataset._cir_generator():
        if len(gains) == max_channels or len(gains) * np.asarray(gain).nbytes > _POOL_BYTES:
            warnings.warn(
                f"Frames draw from the first {len(gains)} channels of the CIRDataset only. To use more, wrap it in "
                "SionnaChannel(dataset, max_channels=...); the gains may take up to 512 MiB.",
                stacklevel=2,
            )
            break
        gains.append(np.asarray(gain))
        delays.append(np.asarray(delay))
    if not gains:
        raise ValueError("The CIRDataset's generator yields no channel.")
    return Sample.of(*by_pair(np.stack(gains), np.stack(delays))), antennas_of(gains[0].shape)


@functools.lru_cache(maxsize=4)
def _interpolator(num_samples: int, max_frequency: float) -> tuple[float, np.ndarray] | None:
    """The widest step between gains from which all others follow, and the weights ``[gain, sample]`` that give them.

    The frequency is in cycles a sample. None if the gains would be nearly as many as the samples.
    """
    least = max(2, math.ceil(2 * max_frequency * num_samples))
    for count in itertools.takewhile(lambda count: 2 * count < num_samples, _more_and_more(least)):
        step = (num_samples - 1) / (count - 1)
        knots, times = step * np.arange(count), np.arange(num_samples)
        own, cross = (np.sinc(2 * _BAND_MARGIN * max_frequency * (knots[:, None] - x)) for x in (knots, times))
        weights = np.linalg.solve(own + _ROUNDING * np.eye(count), cross)  # Wiener's, for a flat spectrum
        tones = 2j * np.pi * np.linspace(0, max_frequency, 8)[:, None]
        if np.abs(np.exp(tones * knots) @ weights - np.exp(tones * times)).max() < _INTERPOLATION_ERROR:
            return step, weights
    return None


def _more_and_more(count: int) -> Iterator[int]:
    while True:
        yield count
        count += 1 + count // 8


def _interpolated(h: tf.Tensor, weights: np.ndarray) -> tf.Tensor:
    """From ``[batch, gain, tap]`` to ``[batch, sample, tap]``."""
    components = tf.reshape(tf.stack(by_tap(h), axis=1), [-1, len(weights)]) @ tf.constant(weights, h.dtype.real_dtype)
    return from_components(tf.reshape(components, [-1, 2 * h.shape[2], weights.shape[1]]))


@register
class SionnaChannel(Layer, ChannelSource):
    """A Sionna `ChannelModel` as a source of taps. Links wrap a bare model in it themselves.

    It may have arrays, and several transmitters, which become users. It must have one receiver.

    The model's path gains are taken at every sample and its delays go through the raised-cosine pulse.
    In single precision, the 3GPP models are sampled more sparsely and interpolated, to 1e-5 and far faster.
    Nothing is normalised, so the fading stays. A `CIRDataset` is read into memory once. Its channels must
    have one time step, or one for each sample of the frame at the grid's bandwidth.

    UMa, UMi and RMa need a topology of one base station, in any number of rows. Each frame
    is a new draw for one of the rows. Their delays have no bound, so paths beyond the taps are dropped, and
    a link refuses taps that would lose more than 1% of the power.

    Parameters
    ----------
    model : The Sionna model.
    max_delay : In seconds. By default the largest in the dataset, or in 256 draws. For UMa, UMi and RMa,
        the delay that holds 99.9% of the power. Set it for any other model whose delays are random.
    max_channels : A limit on the channels read from a `CIRDataset`, whose generator may never end.

    Input
    -----
    batch_size : int
    to_taps : The `PathsToTaps` that sets the grid and the pulse.

    Output
    ------
    h : ``[batch, grid.num_time_samples, P]``, complex, with the axes rx and tx after the batch if it has `antennas`.

    Examples
    --------
    >>> from sionna.phy.channel.tr38901 import TDL
    >>> channel = so.SionnaChannel(TDL("A", delay_spread=100e-9, carrier_frequency=4e9, min_speed=30.0))
    >>> channel(2, to_taps=so.PathsToTaps(so.DelayDopplerGrid(16, 4))).shape.as_list()
    [2, 72, 9]
    """

    _complex_input, _hides_paths = False, True

    def __init__(
        self,
        model: ChannelModel,
        max_delay: float | None = None,
        max_channels: int = 10_000,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision or getattr(model, "precision", None), **kwargs)
        if not isinstance(model, ChannelModel):
            raise TypeError(f"model must be a sionna.phy.channel.ChannelModel, not a {type(model).__name__}.")
        self.model, self.max_channels = model, integer("max_channels", max_channels)
        self.is_dataset, self._topology = isinstance(model, CIRDataset), topology_of(model)
        self.max_doppler = max_doppler_of(model)
        if self.is_dataset:
            self.sample, self.antennas = _read_dataset(model, max_channels)
            pairs = [math.prod(antenna_axes(self.antennas))]
            self._pool = [unfold(tf.cast(x, dtype), pairs) for x, dtype in zip(self.sample, (self.cdtype, self.rdtype))]
        else:
            self.draw = Drawer(model)
            self.sample, self.antennas = self.draw.probe(), self.draw.antennas
        if max_delay is None:
            max_delay = self.sample.delay_before(_DEFAULT_LATE) if is_system_level(model) else self.sample.delays.max()
        self.max_delay = real("max_delay", max_delay)

    def check_length(self, num_samples: int) -> None:
        """Refuse a dataset whose channels end before the frame does."""
        if self.is_dataset and 1 < (steps := self.sample.gains.shape[-1]) < num_samples:
            raise ValueError(
                f"The CIRDataset has {steps} time steps, but the frame has {num_samples} samples. "
                "Sample it at the grid's bandwidth for that many steps, or give one step for a static channel."
            )

    def check_taps(self, to_taps: PathsToTaps) -> None:
        """As `check_length`, and refuse taps that end before the channel does."""
        grid = to_taps.grid
        self.check_length(to_taps.num_samples)
        if not is_system_level(self.model):
            check_span(grid, float(self.sample.delays.max()), to_taps.num_taps, to_taps.precursor)
        elif (late := self.sample.share_after(to_taps.max_delay)) > _MOST_LATE:
            delay = self.sample.delay_before(_DEFAULT_LATE)
            raise ValueError(
                f"{late:.1%} of {type(self.model).__name__}'s power arrives after the {to_taps.num_taps} taps. Raise "
                f"max_delay to {delay:.3g} s, or num_taps to {taps_needed(grid.bandwidth, delay, to_taps.precursor)}."
            )

    def _check_fit(self, to_taps: PathsToTaps) -> None:
        self.check_taps(to_taps)

    def _paths_or_taps(self, batch_size: Any, to_taps: PathsToTaps) -> tf.Tensor:
        return self(batch_size, to_taps=to_taps)

    def _stored_power(self, to_taps: PathsToTaps, most: int) -> float:
        def taps_of(rows: np.ndarray) -> tf.Tensor:
            gains, delays = self.sample.gains[rows, :, : to_taps.num_samples], self.sample.delays[rows]
            in_time = (delays <= to_taps.max_delay) | (not is_system_level(self.model))
            return to_taps.from_gains(gains * in_time[..., None], delays)

        return power_of_set(self.sample.gains, taps_of, to_taps, most)

    def _powers_of_3gpp_model(self, to_taps: PathsToTaps) -> tf.Tensor:
        """Their paths are uncorrelated and stationary. So powers add, and times far apart are as good as new draws."""
        rate = max(self.max_doppler or 0.0, 1.0) / _SNAPSHOT_CYCLES
        gains, delays = map(fold, self.draw(PROBE_SIZE, _SNAPSHOTS, rate, evenly=True))
        late = delays > to_taps.max_delay
        delays = tf.where(late, tf.zeros_like(delays), delays)
        energies = tf.reduce_sum(power(to_taps.responses(delays, tf.zeros_like(delays))), axis=2)
        powers = tf.reduce_mean(power(tf.cast(gains, tf.complex128)), axis=2)
        return tf.reduce_sum(tf.where(late, tf.zeros_like(powers), powers * energies), axis=1)

    def _delivered_power(self, to_taps: PathsToTaps) -> float:
        if self.is_dataset:
            return self._stored_power(to_taps, MAX_DRAWS)
        if type(self.model).__module__.startswith((tr38901.__name__, SatelliteTDL.__module__)):
            if to_taps.grid.is_windowed:  # what a window delivers depends on the Doppler spectrum
                return self._sampled_power(to_taps, _MAX_3GPP_DRAWS)
            return sampled_power(functools.partial(self._powers_of_3gpp_model, to_taps), _MAX_3GPP_DRAWS)
        return super()._delivered_power(to_taps)

    def _check_new_topology(self, to_taps: PathsToTaps) -> None:
        """Only warn: one of many random topologies may have longer delays without spoiling their average."""
        topology = topology_of(self.model)
        if topology is self._topology or tf.is_symbolic_tensor(topology):
            return
        self._topology = topology
        with tf.init_scope():
            late = self.draw.probe().share_after(to_taps.max_delay)
        if late > _MOST_LATE:
            warnings.warn(
                f"With its new topology, more than {_MOST_LATE:.0%} of {type(self.model).__name__}'s power arrives "
                f"after the {to_taps.num_taps} taps, and is lost. Build the link with more taps.",
                stacklevel=2,
            )

    def _drawn(self, batch_size: int | tf.Tensor, count: int, rate: float) -> tuple[tf.Tensor, tf.Tensor]:
        return self.draw(batch_size, count, rate)

    def _modelled(self, batch_size: int | tf.Tensor, to_taps: PathsToTaps) -> tf.Tensor:
        """The taps, with any antennas folded into the batch."""
        grid, sparse = to_taps.grid, None
        samples, max_doppler = to_taps.num_samples, max_doppler_of(self.model)  # a topology may have changed it
        if max_doppler is not None and to_taps.precision == "single":
            sparse = _interpolator(samples, max_doppler / grid.bandwidth)
        step, count = (1, samples) if sparse is None else (sparse[0], len(sparse[1]))
        gains, delays = map(fold, self._drawn(batch_size, count, grid.bandwidth / step))
        if is_system_level(self.model):
            self._check_new_topology(to_taps)
            gains = tf.where(delays[..., None] > to_taps.max_delay, tf.zeros_like(gains), gains)
        h = to_taps._before_folding(gains[..., :samples], delays)
        if sparse is not None:
            h = _interpolated(tf.ensure_shape(h, [None, count, to_taps.num_taps]), sparse[1])
        return to_taps.folded(h)

    def call(self, batch_size: int | tf.Tensor, to_taps: PathsToTaps) -> tf.Tensor:
        grid = instance("to_taps", to_taps, PathsToTaps).grid
        self.check_taps(to_taps)
        if self.is_dataset:
            rows = config.tf_rng.uniform([batch_size], 0, self._pool[0].shape[0], dtype=tf.int32)
            gains, delays = (fold(tf.gather(field, rows)) for field in self._pool)
            h = to_taps.from_gains(gains[..., : to_taps.num_samples], delays)
        else:
            h = self._modelled(batch_size, to_taps)
        antennas, shape = antenna_axes(self.antennas), [grid.num_time_samples, to_taps.num_taps]
        return unfold(
            tf.ensure_shape(tf.broadcast_to(h, [batch_size * math.prod(antennas), *shape]), [None, *shape]), antennas
        )


@register
class StandardChannel(SionnaChannel):
    """Sionna's 3GPP TR 38.901 models by name. Unlike a bare Sionna model, it can be saved with a link.

    CDL runs on the downlink between vertically polarised omnidirectional antennas, in a row at each end and half a
    wavelength apart. Its angles set their correlation. Each user gets a draw of its own.

    Parameters
    ----------
    profile : ``"TDL-A"`` to ``"TDL-E"``, ``"CDL-A"`` to ``"CDL-E"``, or ``"NTN-TDL-A"`` to ``"NTN-TDL-D"`` for a
        satellite, whose own Doppler shift comes from `Orbit`.
    delay_spread : RMS, in seconds.
    carrier_frequency : In hertz.
    speed : In metres per second.
    antennas : `Antennas`.

    References
    ----------
    3GPP TR 38.901, as Sionna implements it, and 3GPP TR 38.811 for the NTN profiles.

    Examples
    --------
    >>> channel = so.StandardChannel("TDL-C", delay_spread=300e-9, carrier_frequency=4e9, speed=300 / 3.6)
    >>> round(channel.max_delay * 1e9), round(channel.max_doppler)
    (2596, 1112)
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
        family, letter = choice("profile", profile, STANDARD_SPANS).rsplit("-", 1)
        spread, carrier = (
            real("delay_spread", delay_spread),
            real("carrier_frequency", carrier_frequency, above=True),
        )
        common: dict[str, Any] = {"min_speed": real("speed", speed), "precision": precision}
        given = as_array(checked_antennas(antennas))
        check_standard_antennas(profile, given)
        sizes = given.num_rx, given.tx_per_user
        if family != "CDL":
            if given.is_correlated:
                common["spatial_corr_mat"] = np.kron(given.rx_matrix, given.tx_matrix[: sizes[1], : sizes[1]])
            tdl = tr38901.TDL if family == "TDL" else SatelliteTDL
            model = tdl(letter, spread, carrier, num_rx_ant=sizes[0], num_tx_ant=sizes[1], **common)
        else:
            ends = [
                tr38901.AntennaArray(1, size, "single", "V", "omni", carrier, precision=precision) for size in sizes
            ]
            model = tr38901.CDL(letter, spread, carrier, *ends, "downlink", **common)
        super().__init__(model, STANDARD_SPANS[profile] * spread, precision=precision, **kwargs)
        self.antennas = antennas
        self.profile, self.delay_spread, self.carrier_frequency, self.speed = (
            profile,
            spread,
            carrier,
            float(speed),
        )

    def _drawn(self, batch_size: int | tf.Tensor, count: int, rate: float) -> tuple[tf.Tensor, tf.Tensor]:
        """The model has the antennas of one user."""
        users, (num_rx, num_tx) = as_array(self.antennas).num_users, as_array(self.antennas).shape

        def joined(x: tf.Tensor) -> tf.Tensor:
            by_user = tf.unstack(tf.reshape(x, [batch_size, users, num_rx, -1]), num=users, axis=1)
            shape = tf.concat([[batch_size, num_rx * num_tx], tf.shape(x)[2:]], axis=0)
            return tf.ensure_shape(tf.reshape(tf.concat(by_user, axis=2), shape), [None, num_rx * num_tx, *x.shape[2:]])

        gains, delays = self.draw(batch_size * users, count, rate)
        return joined(gains), joined(delays)
