"""The channel that a radar sees, and how well the radar does on a link's frames."""

import itertools
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ..channel.base import Channel
from ..channel.paths import Paths
from ..channel.span import SPEED_OF_LIGHT, doppler_shift
from ..core.layer import register
from ..core.values import real
from ..waveform.ambiguity import phasor
from .kinds import check_countable, check_targets
from .radar import Radar


@register
class Targets(Channel):
    """Point targets around a radar that stands at the transmitter. Each echo gets a random phase in each frame.

    Parameters
    ----------
    ranges : In metres, one for each target.
    speeds : Towards the radar, in metres per second.
    carrier_frequency : In hertz.
    max_range, max_speed : The limits within which the metric ``"sensing"`` searches. A link sizes its taps from them.
    powers_db : Of the echoes, by default equal. They are scaled to sum to 1.
    max_doppler : In hertz: the shift that a link's receiver of data allows for. By default that of `max_speed`.

    Input
    -----
    batch_size : int

    Output
    ------
    paths : `Paths`, with the delays and Doppler shifts of the way there and back.

    Examples
    --------
    >>> gain, delay, doppler = so.Targets([150.0], [30.0], 4e9, max_range=600.0, max_speed=50.0)(1)
    >>> round(float(delay[0, 0]) * 1e9), round(float(doppler[0, 0]))
    (1001, 801)
    """

    def __init__(
        self,
        ranges: Any,
        speeds: Any,
        carrier_frequency: float,
        max_range: float,
        max_speed: float,
        *,
        powers_db: Any = None,
        max_doppler: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.ranges = np.array([real("A range", x) for x in np.ravel(ranges)])
        self.speeds = np.array([real("A speed", x, -np.inf) for x in np.ravel(speeds)])
        levels = np.zeros(self.ranges.size) if powers_db is None else np.ravel(powers_db)
        self.powers_db = np.array([real("powers_db", x, -200, 200) for x in levels])
        self.carrier_frequency = real("carrier_frequency", carrier_frequency, above=True)
        self.max_range, self.max_speed = real("max_range", max_range), real("max_speed", max_speed)
        check_targets(self.ranges, self.speeds, self.powers_db, self.max_range, self.max_speed)
        self.max_delay = 2 * self.max_range / SPEED_OF_LIGHT
        usual = doppler_shift(2 * self.max_speed, self.carrier_frequency)
        self.max_doppler = usual if max_doppler is None else real("max_doppler", max_doppler)

    def call(self, batch_size: int | tf.Tensor) -> Paths:
        cycles = config.tf_rng.uniform([batch_size, self.ranges.size], dtype=self.rdtype)
        cycles, powers = tf.ensure_shape(cycles, [None, self.ranges.size]), 10 ** (self.powers_db / 10)
        places = 2 * self.ranges / SPEED_OF_LIGHT, 2 * self.speeds * self.carrier_frequency / SPEED_OF_LIGHT
        gain = phasor(cycles) * tf.constant(np.sqrt(powers / powers.sum()), self.cdtype)
        return Paths(gain, *(tf.zeros_like(cycles) + tf.constant(place, self.rdtype) for place in places))


def check_sensing(link: Any) -> None:
    """Refuse a link that the metric cannot judge."""
    if not isinstance(link.channel, Targets):
        raise ValueError(f"The metric 'sensing' needs Targets as the channel, not {type(link.channel).__name__}.")
    check_countable(link.channel.ranges.size, link.synchronization)


def radar_of(link: Any) -> Radar:
    """One that knows how many targets there are."""
    targets = link.channel
    with tf.init_scope():
        return Radar(
            link.grid,
            targets.carrier_frequency,
            targets.max_range,
            targets.max_speed,
            max_targets=targets.ranges.size,
            false_alarm=None,
            rolloff=link.rolloff,
            precursor=link.precursor,
            num_taps=link.num_taps,
            precision=link.precision,
        )


def scores(link: Any, frames: Any, paths: Paths) -> dict[str, tf.Tensor]:
    """Each ``[batch]``: the mean over the targets of the squared errors and their bounds, and the side lobe's power.

    The estimates are paired with the targets so that the squared distances, in bins, have the least sum.
    """
    radar, targets = radar_of(link), link.channel
    found, orders = radar(frames.y, frames.x, frames.no), np.array([*itertools.permutations(range(radar.max_targets))])
    in_range, in_speed = (
        tf.reduce_mean(tf.square(tf.gather(tf.cast(estimates, tf.float64), orders, axis=1) - truth), axis=2)
        for estimates, truth in ((found.range, targets.ranges), (found.speed, targets.speeds))
    )
    best = tf.argmin(in_range / radar.range_resolution**2 + in_speed / radar.speed_resolution**2, axis=1)
    bounds = [tf.reduce_mean(tf.square(x), axis=1) for x in radar.cramer_rao_bound(frames.x, paths, frames.no)]
    return {
        "range_rmse": tf.gather(in_range, best, batch_dims=1),
        "range_bound": bounds[0],
        "speed_rmse": tf.gather(in_speed, best, batch_dims=1),
        "speed_bound": bounds[1],
        "sidelobe_db": radar.peak_sidelobe(frames.x),
    }
