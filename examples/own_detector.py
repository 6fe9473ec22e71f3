"""A detector of your own in a sweep, beside a built-in one. Writes results/own-detector."""

import sys
from typing import Any

import tensorflow as tf

import sionna_otfs as so


class MatchedFilter(so.Layer):
    """H^H y, with the interference treated as noise of `margin` times the signal's power."""

    def __init__(self, scheme: so.IndexModulation, margin: float = 0.3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scheme, self.margin = scheme, margin
        self.demapper = so.IMDemapper(scheme)

    def call(self, y: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        grid = self.scheme.grid
        matrix = so.delay_doppler_matrix(grid, h)  # dense, so for small frames only
        energy = tf.reshape(tf.reduce_sum(matrix * tf.math.conj(matrix), axis=1), [-1, *grid.shape])
        matched = tf.linalg.matvec(matrix, tf.reshape(y, [-1, grid.num_units]), adjoint_a=True)
        variance = no[:, None, None] / tf.math.real(energy) + self.margin * self.scheme.occupancy
        return self.demapper(tf.reshape(matched, [-1, *grid.shape]) / energy, no=variance)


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
