from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ChannelModel, CIRDataset, RayleighBlockFading, cir_to_time_channel

import sionna_otfs as so
from sionna_otfs.channel.span import STANDARD_SPANS
from tests import reference
from tests.support import PAPER, SMALL, assert_mean, compiled_rates


@pytest.mark.parametrize("profile", ["TDL-C", "TDL-D", "CDL-A"])
def test_taps_equal_sionnas_under_its_sinc_pulse(profile):
    channel = so.StandardChannel(profile, 300e-9, 4e9, 500 / 3.6)
    config.seed = 3
    h = channel(3, to_taps=so.PathsToTaps(PAPER, rolloff=0))
    config.seed = 3
    a, tau = channel.model(3, PAPER.num_time_samples, PAPER.bandwidth)
    np.testing.assert_allclose(h, cir_to_time_channel(PAPER.bandwidth, a, tau, -2, 6)[:, 0, 0, 0, 0], atol=3e-5)


def test_tabulated_spans_are_sionnas():
    for profile, span in STANDARD_SPANS.items():
        assert np.max(so.StandardChannel(profile, 1e-7, 4e9, 1.0).model.delays) == pytest.approx(span * 1e-7, rel=1e-5)


@pytest.mark.parametrize("profile", ["TDL-A", "CDL-A"])
def test_the_largest_doppler_shift_is_read_from_sionnas_private_attributes(profile):
    assert so.StandardChannel(profile, 1e-7, 3e9, 100.0).max_doppler == pytest.approx(3e11 / 299_792_458, rel=1e-5)


class Pair(ChannelModel):
    """Two channels, whatever the batch size, padded with a path of no gain."""

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        gains = tf.cast((config.tf_rng.uniform([2, 1], 0.0, 0.2) + tf.constant([[0.8], [1.0]])) * [1, 0], tf.complex64)
        return tf.reshape(gains, [2, 1, 1, 1, 1, 2, 1]), tf.constant([[[[0.0, 1.0]]]] * 2)


@pytest.mark.parametrize("jit_compile", [False, True])
def test_a_model_with_its_own_batch_size_fills_any_batch_fairly(jit_compile):
    channel, to_taps = so.SionnaChannel(Pair()), so.PathsToTaps(so.DelayDopplerGrid(4, 2))
    draw = tf.function(lambda: channel(5, to_taps=to_taps)[:, 0, 2], jit_compile=jit_compile)
    gains = np.real([draw() for _ in range(200)])
    assert channel.max_delay == 0 and all(len(set(batch)) == 5 for batch in gains) and gains.min() >= 0.799
    assert_mean(gains[:, -1] > 1, 0.5)


def test_a_bare_sionna_model_keeps_its_fading():
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4), "none", modulation="bpsk")
    link = so.OTFSLink(scheme, RayleighBlockFading(1, 1, 1, 1), so.LMMSEDetector(scheme, solver="cg"), "symbol")
    assert_mean(compiled_rates(link, 4000)(5.0), reference.rayleigh_ber(10**0.5))


def dataset(steps, endless=False):
    def generate():
        while True:
            for gain in (1.0, 2.0j):
                yield (
                    np.full((1, 1, 1, 1, 2, steps), [[gain], [0]], complex),
                    np.array([[[1 / SMALL.bandwidth, -1.0]]]),
                )
            if not endless:
                return

    return CIRDataset(generate, 4, 1, 1, 1, 1, 2, steps)


@pytest.mark.parametrize("steps", [1, 200])
def test_a_dataset_serves_any_batch_size(steps):
    h = so.SionnaChannel(dataset(steps))(30, to_taps=so.PathsToTaps(SMALL)).numpy()
    assert h.shape == (30, SMALL.num_time_samples, 9)
    assert set(np.round(h[:, :, 3], 4).ravel()) == {1, 2j}


def test_a_dataset_runs_under_xla():
    assert not compiled_rates(so.OFDMLink(SMALL, dataset(1)), 8)(30.0).any()


def test_datasets_that_are_too_long_or_too_short():
    with pytest.warns(UserWarning, match="first 5 channels"):
        so.SionnaChannel(dataset(1, endless=True), max_channels=5)
    with pytest.raises(ValueError, match=r"14 time steps, but the frame has 192"):
        so.OFDMLink(SMALL, dataset(14))


def ray_traced(gain, delay, doppler):
    """The shapes of sionna.rt.Paths 1.2 with a synthetic array."""

    def cir(*, normalize_delays, out_type):
        assert normalize_delays and out_type == "numpy"
        return np.array(gain)[:, None, None, None, :, None], np.array(delay)[:, None]

    return SimpleNamespace(cir=cir, doppler=SimpleNamespace(numpy=lambda: np.array(doppler)[:, None]))


def test_ray_traced_paths_lose_their_padding():
    traced = ray_traced([[3e-6, 0, 4e-6j], [0, 0, 0]], [[0, -1, 1e-6], [-1, -1, -1]], [[5.0, 0, -7.0], [0, 0, 0]])
    with pytest.warns(UserWarning, match="1 of the 2 receivers"):
        model = so.paths_from_rt(traced, normalize=True)
    np.testing.assert_allclose(model.gain, [[0.6, 0.8j]])
    assert (model.delay.tolist(), model.doppler.tolist()) == ([[0, 1e-6]], [[5, -7]])
    with pytest.raises(ValueError, match="found no path"):
        so.paths_from_rt(ray_traced([[0]], [[-1]], [[0]]))
