"""The exact linear step, against dense algebra."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sionna_otfs as so
from sionna_otfs.core.split import Split
from sionna_otfs.detection.solver.banded import BandedChannel
from tests.support import complex_normal


@settings(max_examples=8)
@given(st.integers(2, 45), st.integers(1, 3), st.integers(1, 12), st.sampled_from(["frame_cp", "symbol_cp"]))
@example(64, 9, 9, "frame_cp")  # four segments, with blocks of two lengths
@example(260, 2, 3, "symbol_cp")  # two rings of two segments
def test_the_banded_solver_equals_a_dense_one(m, n, num_taps, frame_format):
    rng, units = np.random.default_rng(m), m * n
    grid = so.DelayDopplerGrid(m, n, prefix_length=num_taps - 1, frame_format=frame_format)
    taps, sides, shifts = complex_normal(rng, 2, num_taps, n, m), complex_normal(rng, 2, units, 3), [1e-6, 2.0]
    is_data = np.resize(rng.random(m) < 0.9, grid.period)
    banded = BandedChannel(grid, Split.of(tf.constant(taps)), is_data)
    columns = tf.concat(Split.of(sides), axis=2)
    solved = banded.solve(banded.factor(tf.constant(shifts, tf.float64)[:, None]), columns).numpy()
    for frame, shift in enumerate(shifts):
        matrix = np.zeros((units, units), complex)
        for sample, tap in np.ndindex(units, num_taps):
            start = sample - sample % grid.period
            matrix[sample, start + (sample - tap) % grid.period] += taps[frame, tap].ravel()[sample]
        matrix *= np.resize(is_data, units)
        expected = np.linalg.solve(matrix.conj().T @ matrix + shift * np.eye(units), sides[frame])
        np.testing.assert_allclose(solved[frame], np.c_[expected.real, expected.imag], atol=1e-6 * abs(expected).max())
        energy = np.sum(np.square(banded.apply(columns)[frame]))
        assert energy == pytest.approx(np.sum(np.abs(matrix @ sides[frame]) ** 2))
