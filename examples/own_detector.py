"""A detector of your own in a sweep, beside a built-in one. Writes results/own-detector."""

import sys
from typing import Any

import tensorflow as tf

import sionna_otfs as so


class MatchedFilter(so.Detector):
    """H^H y, with the interference treated as noise of `margin` times the signal's power."""

    def __init__(self, scheme: so.IndexModulation, margin: float = 0.3, **kwargs: Any) -> None:
        super().__init__(scheme, **kwargs)
        self.margin = margin

    def detect(self, y: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        energy = tf.reduce_mean(tf.reduce_sum(tf.abs(h) ** 2, axis=2), axis=1) + 1e-12
        z = self.matched_filter(y, h) / tf.cast(energy, y.dtype)[:, None, None]
        return self.demap(z, no / energy + self.margin * self.scheme.occupancy)


small = "--small" in sys.argv
scenario = {
    "grid": {"num_delay_bins": 16, "num_doppler_bins": 4},
    "sweep": {"snr_db": [5, 10, 15, 20], "max_frames": 256 if small else 20_000},
    "curve": [{"detector": {"kind": "matched", "margin": 0.5}}, {"detector": {"kind": "lmmse"}}],
}
results = so.run_scenario(
    scenario, "results/own-detector", workers=0 if small else None, detectors={"matched": MatchedFilter}
)
for row in results.rows():
    print(f"{row['curve']}, {row['snr_db']:g} dB: {row['ber_low']:.1e} to {row['ber_high']:.1e}")
