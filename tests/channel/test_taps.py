import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.channel import ApplyTimeChannel

import sionna_otfs as so
from tests import reference
from tests.support import (
    DATA,
    DOUBLE,
    PAPER,
    SMALL,
    VECTORS,
    assert_mean,
    complex_normal,
    frames,
    random_paths,
    vector,
)


def through(grid, x, h, precision="double"):
    options = {"precision": precision}
    return so.OTFSDemodulator(grid, **options)(so.ApplyTaps(**options)(so.OTFSModulator(grid, **options)(x), h))


@pytest.mark.parametrize("name", VECTORS)
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("single", 1e-4)])
def test_reference_vectors(name, precision, tolerance):
    data = vector(name)
    h = so.PathsToTaps(data.scheme.grid, 9, 0.4, 2, precision=precision)(so.Paths(data.gain, data.delay, data.doppler))
    np.testing.assert_allclose(h, data.h, atol=tolerance)
    np.testing.assert_allclose(through(data.scheme.grid, data.x, h, precision), data.y_clean, atol=tolerance)


def test_output_of_the_textremo_package():
    data = np.load(DATA / "peer_textremo.npz")
    h = so.PathsToTaps(SMALL, 9, precursor=0, **DOUBLE)(so.Paths(*(data[name][None] for name in so.Paths._fields)))
    np.testing.assert_allclose(through(SMALL, data["x"][None], h)[0], data["y_clean"], atol=1e-10)


@given(st.integers(2, 9), st.integers(1, 7), st.integers(3, 11), st.floats(0, 1), st.integers(0, 2**32))
def test_equation_seven(m, n, num_taps, rolloff, seed):
    rng, grid = np.random.default_rng(seed), so.DelayDopplerGrid(m, n, prefix_length=num_taps)
    paths = (
        complex_normal(rng, 3),
        rng.uniform(0, num_taps - 2, 3) / grid.bandwidth,
        rng.uniform(-6e3, 6e3, 3),
    )
    expected = reference.equation_7(grid, *paths, num_taps, rolloff, precursor=1)
    h = so.PathsToTaps(grid, num_taps, rolloff, 1, **DOUBLE)(so.FixedPaths(*paths, **DOUBLE)(1))
    np.testing.assert_allclose(so.delay_doppler_matrix(grid, h)[0], expected, atol=1e-10)
    x = complex_normal(rng, 1, n, m)
    np.testing.assert_allclose(through(grid, x, h).numpy().ravel(), expected @ x.ravel(), atol=1e-10)


@pytest.mark.parametrize(("frame_format", "m"), [("symbol_cp", 12), ("symbol_cp", 4), ("zero_padding", 12)])
def test_dense_matrix_of_the_other_formats(frame_format, m):
    scheme = so.IndexModulation(so.DelayDopplerGrid(m, 3, frame_format=frame_format), "none")
    sent = frames(scheme, 2, None, **DOUBLE)
    y = so.delay_doppler_matrix(scheme.grid, sent.h).numpy() @ sent.x.reshape(2, -1, 1)
    np.testing.assert_allclose(y.reshape(sent.y.shape), sent.y, atol=1e-10)


def test_the_pulse_at_its_poles():
    paths = so.Paths([[1.0]], [[0.75 / SMALL.bandwidth]], [[0.0]])  # tap 4 is at 1.25 = 1 / (2 * 0.4)
    h = so.PathsToTaps(SMALL, **DOUBLE)(paths)[0, 0]
    np.testing.assert_allclose(h, [reference.raised_cosine(tap - 2.75, 0.4) for tap in range(9)], atol=1e-12)


def test_off_grid_delays_pass_nine_tenths_of_the_energy():
    h = so.PathsToTaps(SMALL)(random_paths(SMALL)(8000)).numpy()
    assert_mean(np.sum(np.abs(h) ** 2, axis=2).mean(axis=1), 1 - 0.4 / 4)


def test_apply_taps_equals_sionnas_time_channel(rng):
    s, h = complex_normal(rng, 2, 30), complex_normal(rng, 2, 34, 5)
    expected = ApplyTimeChannel(30, 5, **DOUBLE)(s[:, None, None], h[:, None, None, None, None])[:, 0, 0, :30]
    np.testing.assert_allclose(so.ApplyTaps(**DOUBLE)(s, h[:, :30]), expected, atol=1e-12)


def test_noise_has_each_frames_variance():
    noise = so.ApplyTaps()(np.zeros((2, 5000), complex), np.ones((1, 5000, 1), complex), no=[0.1, 4.0]).numpy()
    for samples, no in zip(noise, (0.1, 4.0)):
        assert_mean(np.abs(samples) ** 2, no)


def test_a_detector_by_itself_refuses_a_short_prefix():
    with pytest.raises(ValueError, match=r"one of 8 samples is too short for 12 taps.*at least 11"):
        so.EPDetector(so.IndexModulation(PAPER))(np.ones((1, 16, 64)), np.ones((1, 1032, 12)), no=1.0)


def test_a_delay_beyond_the_taps_never_passes():
    layer = so.PathsToTaps(SMALL)
    paths = so.Paths(tf.ones([2, 1], tf.complex64), tf.constant([[1.0], [7.0]]) / SMALL.bandwidth, tf.zeros([2, 1]))
    with pytest.raises(ValueError, match=r"7 samples.*beyond the 9 taps"):
        layer(paths)
    with pytest.raises(tf.errors.InvalidArgumentError, match="outside the 9 taps"):
        tf.function(layer)(paths)
    h = tf.function(layer, jit_compile=True)(paths).numpy()
    assert np.isfinite(h[0]).all() and np.isnan(h[1]).all()


@pytest.mark.parametrize(("no", "message"), [(-3.0, "linear variance"), ([1, 1, 1], r"one value per frame, \[2\]")])
def test_bad_noise(no, message):
    with pytest.raises(ValueError, match=message):
        so.ApplyTaps()(np.zeros((2, 5), complex), np.ones((2, 5, 1), complex), no=no)
