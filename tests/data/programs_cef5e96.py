"""A user's programs, whose runs with the release cef5e96 are in runs-cef5e96. An edit changes their fingerprints."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs import Link, OFDMLink, load_paths, papr

GRID = so.DelayDopplerGrid(16, 4, prefix_length=6)
SCHEME = so.IndexModulation(GRID, num_active=2)
TABLES = {"grid": {"num_delay_bins": 16, "num_doppler_bins": 4}, "detector": {"kind": "ep"}}
SWEEP = {"snr_db": [3, 12], "batch_size": 16, "target_frame_errors": 1000}
# What each faked batch has measured: the sums of a metric's values, and of their products.
MOMENTS = {
    "nmse": ((0.5, 16.0), ()),
    "rate": (tuple(2 + 0.1 * (n - 14) ** 2 for n in range(21)), tuple(5.0 + (n - 14) ** 4 for n in range(21))),
    "power": ((16.0,), (20.0,)),
}


class OneTap:
    def __init__(self, scheme, sign=1):
        self.demapper, self.sign = so.IMDemapper(scheme, "maxlog"), sign

    def __call__(self, y, h, no):
        return self.sign * self.demapper(y / h[:, :1, :1], no=no)


class Described(so.DetectorKind):
    sign: int = 1

    def build(self, system):
        return OneTap(system.scheme, self.sign)


class Matched(so.Detector):
    def __init__(self, scheme, gain=1.0, **kwargs):
        super().__init__(scheme, **kwargs)
        self._gain = gain

    def detect(self, y, h, no):
        return self.demap(self._gain * self.matched_filter(y, h), no)


class OneRay(so.Channel):
    def __init__(self, grid, doppler_hz=500.0, **kwargs):
        super().__init__(**kwargs)
        self.grid, self.doppler_hz, self.max_delay = grid, doppler_hz, 0.0

    def call(self, batch_size):
        ones = tf.ones([batch_size, 1])
        return so.Paths(tf.complex(ones, 0.0), 0 * ones, self.doppler_hz * ones)


def measured(grid, name="paths"):
    return load_paths(f"{name}.csv")


@dataclass(frozen=True)
class Antipodal(so.Scheme):
    amplitude: float = 1.0
    subframe_shape, num_bits_per_subframe = (1, 1), 1

    def encode(self, bits):
        return tf.cast(self.amplitude * (1 - 2 * tf.cast(bits, tf.float64)), tf.complex128)[..., None]


class Power(so.Metric):
    name, label = "power", "Power of the channel"

    def measure(self, batch):
        return batch.trial.channel_power


class BackToBack(so.Layer):
    def __init__(self):
        super().__init__()
        self.modulator, self._demodulator = so.Modulator(GRID), so.Demodulator(GRID)

    def call(self, batch_size, snr_db):
        bits = tf.cast(config.tf_rng.uniform([batch_size, 4, 16]) > 0.5, tf.float32)
        samples = self.modulator(tf.complex(2 * bits - 1, 0.0))
        return bits, tf.math.real(self._demodulator(samples)) + config.tf_rng.normal(tf.shape(bits))


def factory(waveform="otfs"):
    assert papr is not None
    channel = so.RandomPaths(2, max_delay=1 / GRID.bandwidth)
    return Link(SCHEME, channel, so.LMMSEDetector(SCHEME)) if waveform == "otfs" else OFDMLink(GRID, channel)


def plugins(sweep, **options):
    curves = [
        {"label": "detector", "detector": {"kind": "one_tap", "sign": -1}},
        {"label": "kind", "detector": {"kind": "described"}},
        {"label": "ours", "detector": {"kind": "ours", "num_iter": 3}},
        {"label": "channel", "channel": {"kind": "ray", "doppler_hz": 100}},
        {"label": "function", "channel": {"kind": "measured"}},
        {"label": "scheme", "scheme": {"kind": "antipodal"}},
    ]
    return so.run_scenario(
        TABLES | {"sweep": SWEEP | sweep, "curve": curves},
        detectors={"one_tap": OneTap, "described": Described, "ours": so.EPDetector},
        channels={"ray": OneRay, "measured": measured},
        schemes={"antipodal": Antipodal},
        **options,
    )


def metrics(sweep, **options):
    tables = {"csi": {"kind": "bounded"}, "sweep": SWEEP | {"metrics": ["rate", "time"]} | sweep}
    return so.run_scenario(TABLES | tables, metrics=[Power()], **options)


def models(sweep, **options):
    piloted = so.IndexModulation(GRID, "doppler", pilot=so.EmbeddedPilot(3, 15.0))
    paths = so.FixedPaths([1, 0.5j], [0, 1 / GRID.bandwidth], [100, -50])
    shared = {
        "num_taps": 4,
        "rolloff": 0.25,
        "precursor": 1,
        "normalize_taps": "frame",
        "impairments": so.Impairments(20.0),
        "after_channel": [so.FrequencyOffset(GRID, 5.0)],
    }
    detector, estimator = so.EPDetector(piloted, num_iter=4), so.ThresholdEstimator(piloted, 4)
    given = {
        "link": so.Link(piloted, paths, detector, "average", csi=estimator, **shared),
        "passing": so.Link(SCHEME, so.RandomPaths(max_delay=1e-6), so.MLJSAPD(SCHEME, num_iter=3, max_edges=9)),
        "ofdm": so.OFDMLink(GRID, paths, "qpsk", "symbol", receiver="lmmse", code=so.LDPCCode(num_iter=5), **shared),
        "factory": factory,
        "own": BackToBack(),
    }
    return so.run_sweep(given, **SWEEP | sweep, **options)


def subclass(sweep, gain=1.0, chunk_size=None, **options):
    link = so.Link(SCHEME, so.FixedPaths(np.ones(1), [0], [0]), Matched(SCHEME, gain, chunk_size=chunk_size))
    return so.run_sweep({"matched": link}, **SWEEP | sweep, **options)


PROGRAMS = {program.__name__: program for program in (plugins, metrics, models, subclass)}
