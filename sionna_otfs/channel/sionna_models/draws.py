"""Drawing paths from Sionna's models."""

import copy
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ChannelModel, tr38901
from sionna.phy.channel.tr38901 import SystemLevelChannel

from ...core.state import private_stream
from ..antennas import Antennas, as_array
from ..base import PROBE_SIZE
from ..span import SATELLITE_PROFILES


class Sample(NamedTuple):
    """Channels kept in memory, with a row for each pair of antennas. A path of no gain has a delay of 0."""

    gains: np.ndarray  # [channel, path, time step]
    delays: np.ndarray  # [channel, path]

    @classmethod
    def of(cls, gains: np.ndarray, delays: np.ndarray) -> "Sample":
        """From the shapes of `by_pair`."""
        gains, delays = (np.reshape(x, [-1, *x.shape[2:]]) for x in (gains, delays))
        return cls(gains, np.where(np.any(gains, axis=-1), delays, 0.0))

    def _shares(self) -> np.ndarray:
        """Each path's part of the whole, with all channels counted alike whatever their path loss."""
        powers = np.mean(np.abs(self.gains.astype(complex)) ** 2, axis=-1)
        return powers / np.maximum(powers.sum(axis=1, keepdims=True), 1e-300) / len(powers)

    def share_after(self, delay: float) -> float:
        """The share of the power that arrives after `delay`."""
        return float(self._shares()[self.delays > delay].sum())

    def delay_before(self, share: float) -> float:
        """The least delay after which no more than `share` of the power arrives."""
        latest_first = np.argsort(-self.delays, axis=None)
        late = np.searchsorted(np.cumsum(self._shares().ravel()[latest_first]), share, side="right")
        return float(self.delays.ravel()[latest_first[min(int(late), latest_first.size - 1)]])


def antennas_of(shape: tuple[int, ...]) -> Antennas | None:
    """`shape` is that of one channel's gains: [receivers, their antennas, transmitters, their antennas, ...]."""
    receivers, num_rx, users, each = (size or 1 for size in shape[:4])
    if receivers > 1:
        raise ValueError(
            f"The channel model has {receivers} receivers of {num_rx} antennas, and a link has one. For several users, "
            "take the uplink."
        )
    return Antennas(users * each, num_rx, num_users=users) if users * each * num_rx > 1 else None


def by_pair(gains: Any, delays: Any) -> tuple[tf.Tensor, tf.Tensor]:
    """From a batch in Sionna's shapes to ``[batch, rx x tx, path, time step]`` and ``[batch, rx x tx, path]``."""
    antennas = as_array(antennas_of(gains.shape[1:]))
    if len(delays.shape) == 4:  # all antennas have the same
        delays = tf.tile(delays[:, :, None, :, None], [1, 1, antennas.num_rx, 1, antennas.tx_per_user, 1])
    shape = [tf.shape(gains)[0], antennas.num_rx * antennas.num_tx, tf.shape(gains)[5]]
    static = [None, shape[1], gains.shape[5]]
    return (
        tf.ensure_shape(tf.reshape(gains, [*shape, tf.shape(gains)[6]]), [*static, gains.shape[6]]),
        tf.ensure_shape(tf.reshape(delays, shape), static),
    )


def max_doppler_of(model: ChannelModel) -> float | None:
    """The largest Doppler shift of a 3GPP model in hertz, which Sionna keeps private. None if it is unknown."""
    if isinstance(model, tr38901.TDL):
        return float(model._max_doppler) / (2 * np.pi)
    if isinstance(model, tr38901.CDL):
        return float(model._max_speed) / float(model._cir_sampler._lambda_0)
    return None if topology_of(model) is None else fastest_doppler(model)


def _call(model: ChannelModel, batch_size: int | tf.Tensor, count: int, rate: float) -> tuple[tf.Tensor, tf.Tensor]:
    # A model may rely on AutoGraph, which Keras does not apply inside a layer.
    return by_pair(*(model if tf.executing_eagerly() else tf.function(partial(model)))(batch_size, count, rate))


class Drawer:
    """Independent channels from a model, in batches of any size, even if the model has a batch size of its own."""

    def __init__(self, model: ChannelModel) -> None:
        self._model = model
        is_known = topology_of(model) is not None or isinstance(model, tr38901.TDL | tr38901.CDL)
        with private_stream():
            shapes = {size: model(size, 1, 1e6)[0].shape for size in ((2,) if is_known else (2, 3))}
        self.antennas, self._paths = antennas_of(shapes[2][1:]), [math.prod(shapes[2][1:5]), shapes[2][5]]
        self._ignores_size = not is_known and any(shapes[size][0] != size for size in shapes)

    def _repeatedly(self, batch_size: int | tf.Tensor, count: int, rate: float) -> tuple[tf.Tensor, tf.Tensor]:
        """Call the model until the batch is full. Its rows are shuffled, so that any part of a batch is fair."""

        def add(filled: tf.Tensor, *fields: tf.Tensor) -> tuple[tf.Tensor, ...]:
            gains, delays = _call(self._model, batch_size, count, rate)
            size = tf.shape(gains)[0]
            rows = tf.minimum(filled + tf.argsort(config.tf_rng.uniform([size])), batch_size)[:, None]
            drawn = tf.broadcast_to(gains[..., :count], [size, *self._paths, count]), delays
            return filled + size, *(
                tf.tensor_scatter_nd_update(old, rows, tf.cast(new, old.dtype)) for old, new in zip(fields, drawn)
            )

        shape = [batch_size + 1, *self._paths]  # the last row takes what is left over
        empty = tf.zeros([*shape, count], tf.complex128), tf.zeros(shape, tf.float64)
        _, gains, delays = tf.while_loop(lambda filled, *_: filled < batch_size, add, (tf.constant(0), *empty))
        return gains[:-1], delays[:-1]

    def __call__(
        self, batch_size: int | tf.Tensor, count: int, rate: float, evenly: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Gains at `count` times, sampled at `rate` hertz, and delays, in the shapes of `by_pair`.

        Each channel is for a random row of the model's topology, if it has one. Or the rows are taken `evenly`.
        """
        model = self._model
        if (topology := topology_of(model)) is not None:
            places = config.tf_rng.uniform([batch_size], dtype=tf.float64)
            if evenly:
                places = (np.arange(batch_size) + places) / batch_size
            model = with_rows(model, tf.cast(places * tf.cast(tf.shape(topology)[0], tf.float64), tf.int32))
        return (
            self._repeatedly(batch_size, count, rate) if self._ignores_size else _call(model, batch_size, count, rate)
        )

    def probe(self) -> Sample:
        """Some channels of one time step: the same ones every time."""
        with private_stream():
            return Sample.of(*self(PROBE_SIZE, 1, 1e6, evenly=True))


def is_system_level(model: ChannelModel) -> bool:
    """Whether the model is UMa, UMi, RMa or a subclass. Their delays have no useful bound."""
    return isinstance(model, SystemLevelChannel)


def topology_of(model: ChannelModel) -> tf.Tensor | None:
    """A tensor with one entry for each row of the model's topology, which new places replace.

    None for other models, and for a subclass with its own call, which may draw its own topologies.
    """
    if type(model).__call__ is not SystemLevelChannel.__call__:
        return None
    if model._scenario.ut_loc is None:
        raise ValueError(f"{type(model).__name__} has no topology yet. Call its set_topology() first.")
    return model._scenario.los


def fastest_doppler(model: SystemLevelChannel) -> float | None:
    """The Doppler shift of the fastest terminal in hertz, unless the topology is only being traced."""
    velocities = model._scenario.ut_velocities
    if tf.is_symbolic_tensor(velocities):
        return None
    return float(np.linalg.norm(velocities, axis=-1).max() / np.asarray(model._scenario.lambda_0))


def _rows_of(part: Any, rows: tf.Tensor) -> Any:
    """Of a part of a model, every array with more than one axis leads with the topology's."""
    part = copy.copy(part)
    for name, value in vars(part).items():
        if (tf.is_tensor(value) or isinstance(value, np.ndarray)) and len(value.shape) > 1:
            vars(part)[name] = tf.gather(value, rows)
    return part


def with_rows(model: SystemLevelChannel, rows: tf.Tensor) -> SystemLevelChannel:
    """A copy of the model whose topology is these rows of its own.

    `set_topology` would not do: it draws the lines of sight and the large-scale parameters again.
    """
    model = copy.copy(model)
    model._scenario = _rows_of(model._scenario, rows)
    for name in ("_lsp_sampler", "_ray_sampler"):
        sampler = _rows_of(getattr(model, name), rows)
        sampler._scenario = model._scenario
        setattr(model, name, sampler)
    if not model._always_generate_lsp:
        model._lsp = _rows_of(model._lsp, rows)
    return model


class SatelliteTDL(tr38901.TDL):
    """Sionna's sum of sinusoids with the delays and powers of NTN-TDL-A to D. Its arguments are those of `TDL`."""

    def __init__(self, model: str, *args: Any, **kwargs: Any) -> None:
        self._profile = SATELLITE_PROFILES[f"NTN-TDL-{model}"]
        super().__init__(model, *args, **kwargs)

    def _load_parameters(self, fname: str) -> None:
        """Sionna would read the terrestrial profile of the same letter."""
        delays, powers_db, direct_db = self._profile
        powers, direct = 10 ** (np.array(powers_db) / 10), 0.0 if direct_db is None else 10 ** (direct_db / 10)
        total = powers.sum() + direct
        self._los, self._los_power = direct_db is not None, tf.constant(direct / total, self.cdtype)
        self._scale_delays, self._num_clusters = True, tf.constant(len(delays), tf.int32)
        self._delays, self._mean_powers = tf.constant(delays, self.rdtype), tf.constant(powers / total, self.cdtype)
