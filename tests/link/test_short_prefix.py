"""A prefix that is shorter than the channel."""

import re
from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config, ofdm
from sionna.phy.channel import ApplyTimeChannel

import sionna_otfs as so
from sionna_otfs.report.info import describe
from tests import reference
from tests.support import DOUBLE, complex_normal, error_rates, standard_error

GRID = so.DelayDopplerGrid(16, 4, prefix_length=2, waveform=so.OFDM())


def echoes(grid, gains, delays, doppler=0.0, **options):
    return so.FixedPaths(gains, np.array(delays) / grid.bandwidth, doppler * np.arange(len(gains)), **options)


class Listener:
    """A layer on the samples that keeps what it is given: a frame, and then its neighbour."""

    def __init__(self):
        self.heard = []

    def __call__(self, s):
        self.heard.append(s.numpy())
        return s


@pytest.mark.parametrize("offset", [0, 2])
def test_ofdms_samples_are_those_of_sionnas_time_domain_blocks(offset):
    listener, channel = Listener(), echoes(GRID, [0.8, 0.6j], [0.4, 4.7], 900.0, **DOUBLE)
    link = so.OFDMLink(GRID, channel, window_offset=offset, before_channel=[listener], **DOUBLE)
    frames, (own, other), (length, taps) = link.frames(3, 300.0), listener.heard[-2:], (GRID.num_time_samples, 10)
    signal = np.hstack([other, own, other])
    h = np.zeros((3, 3 * length + taps - 1, taps), complex)
    h[:, length + offset :][:, :length] = frames.h
    r = ApplyTimeChannel(3 * length, taps, **DOUBLE)(signal[:, None, None], h[:, None, None, None, None])
    y = ofdm.OFDMDemodulator(16, -offset, 2, **DOUBLE)(r[:, 0, 0, length + offset :][:, :length])
    # Sionna counts the delays from the window, and we from the first tap. Its phases are in single precision.
    turn = np.exp(-2j * np.pi * offset * (np.arange(16) - 8) / 16)
    np.testing.assert_allclose(frames.y, y * turn**2, atol=1e-5)


def test_the_ber_is_that_of_a_numpy_link(rng):
    """The echo is 3 samples beyond the prefix. A one-tap equaliser decides each subcarrier by its phase."""
    bits = rng.integers(2, size=(20_001, 16, 2))
    symbols = np.fft.ifft((1 - 2 * bits) @ [1, 1j] / np.sqrt(2), norm="ortho")
    s = np.hstack([symbols[:, -2:], symbols]).ravel()
    r = 0.8 * s + 0.6 * np.roll(s, 5) + 0.1 * complex_normal(rng, s.size)
    gain = 0.8 + 0.6 * (1 - 3 / 16) * np.exp(-2j * np.pi * 5 * np.arange(16) / 16)
    z = np.fft.fft(r.reshape(-1, 18)[:, 2:], norm="ortho") / gain
    theirs = np.mean((np.stack([z.real, z.imag], -1) < 0) != bits, axis=(1, 2))
    config.seed = 1
    link = so.OFDMLink(GRID, echoes(GRID, [0.8, 0.6], [0, 5]), snr="symbol", precursor=0, window_offset=0)
    ours = error_rates(*link(4000, 20.0))
    assert theirs.mean() > 0.02
    assert abs(ours.mean() - theirs.mean()) < 4 * np.hypot(standard_error(ours), 2 * standard_error(theirs))


@pytest.mark.parametrize(
    "grid",
    [
        GRID,
        replace(GRID, waveform=so.OTFS(), frame_format="frame_cp"),
        replace(GRID, waveform=so.OTSM(), frame_format="zero_padding"),
        replace(GRID, waveform=so.AFDM(c1=0.031), frame_format="frame_cp"),
    ],
    ids=["ofdm", "otfs", "padded otsm", "afdm with a chirped prefix"],
)
def test_a_detector_is_told_the_exact_channel_and_white_noise(grid):
    """Whatever it gets, y - H x must be noise of the variance that it is told, although the echoes bring far more."""
    scheme, told = so.IndexModulation(grid, "none"), {}

    def detector(y, h, no):
        told.update(y=y, h=h)
        return tf.zeros([len(y), scheme.num_bits])

    config.seed = 1
    channel = echoes(grid, [0.4, 0.7, 0.5j], [0, 3, 7], 700.0, **DOUBLE)
    link = so.Link(scheme, channel, detector, "symbol", precursor=0, window_offset=2, **DOUBLE)
    frames = link.frames(400, 40.0)
    link.receiver(frames.y, frames.h, frames.no)
    left = told["y"] - so.GenieDetector(scheme, **DOUBLE).through_channel(frames.x, told["h"])
    by_sample = np.mean(np.abs(left.numpy().reshape(400, -1) @ reference.waveform_matrix(grid).T) ** 2, axis=0) / 1e-4
    # Each is the mean of 400 exponential variables. With padding, some of a neighbour's samples are weaker.
    assert by_sample.max() < 1 + 5 / 20 and by_sample.min() > 1 - (9 if grid.num_padded_bins else 5) / 20


def test_the_window_covers_the_strong_paths_and_info_gives_the_share():
    channel = {"kind": "fixed", "gain_real": [0.6, 0.8], "delays_samples": [1, 7], "doppler_hz": [0, 0], "precursor": 0}
    tables = {"grid": {"prefix_length": 2}, "waveform": {"kind": "cp-ofdm"}, "channel": channel}
    system = so.load_scenario(tables).curves[0].systems[None]
    with pytest.warns(UserWarning, match="window_offset=5. If not, set prefix_length=7"):
        assert system.build().window_offset == 5
    share = 0.36 * (1 - (1 - 4 / 64) ** 2)
    assert f"taps 5 to 7 of 8, and {100 * share:.2g}% of the power" in describe(so.load_scenario(tables))


@pytest.mark.parametrize(
    ("waveform", "pilot"), [(so.OTFS(), so.EmbeddedPilot(4)), (so.OFDM(), so.CombPilot([0, 2, 3]))]
)
def test_estimates_are_in_the_receivers_time(waveform, pilot):
    """The prefix covers the one path, but not its pulse's empty side taps. So the late window costs nothing."""
    grid = so.DelayDopplerGrid(32, 4, prefix_length=0, waveform=waveform)
    scheme, channel = so.IndexModulation(grid, "none", pilot=pilot), so.FixedPaths([1], [0], [900.0])
    options = {"csi": so.SmoothedEstimator(scheme, 0.0, 1000.0), "window_offset": 2}
    config.seed = 1
    trial = so.Link(scheme, channel, so.LMMSEDetector(scheme, solver="dense"), "symbol", **options).simulate(4, 60.0)
    # Two samples are a turn of 0.024 radians, or an error of 6e-4.
    assert np.mean(trial.csi_error) < 5e-5 and not error_rates(*trial[:2]).any()


@pytest.mark.parametrize(
    ("tables", "who"),
    [
        ({"sync": {"enabled": True}}, "Synchronisation"),
        ({"waveform": {"kind": "zak"}}, "Zak-OTFS"),
        ({"detector": {"kind": "union_bound"}}, "The union bound"),
        ({"detector": {"kind": "mrc"}, "grid": {"prefix_length": 2, "frame_format": "zp"}}, "MRCDetector"),
        ({"grid": {"prefix_length": 2, "num_delay_bins": 8, "frame_format": "symbol_cp"}}, "outlasts the 8 samples"),
    ],
)
def test_what_needs_a_whole_prefix_says_so(tables, who):
    with pytest.raises(so.ScenarioError, match=f"{who}.*Set prefix_length to at least"):
        so.load_scenario({"grid": {"prefix_length": 2}} | tables)


def test_the_normal_prefix_on_tdl_c_is_accepted_and_loses_little():
    grid = {"num_delay_bins": 624, "num_doppler_bins": 1, "subcarrier_spacing_khz": 30, "prefix_length": 44}
    scenario = so.load_scenario({"grid": grid, "channel": {"kind": "tdl-c"}, "waveform": {"kind": "ofdm"}})
    # The last path has 0.09% of the power, and is 7 samples late in a window at 0. That makes -47 dB.
    assert -50 <= int(re.search(r"power \((-\d+) dB\) becomes interference", describe(scenario))[1]) <= -45
