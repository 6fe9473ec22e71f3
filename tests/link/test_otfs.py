import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import norm
from sionna.phy import config
from sionna.phy.utils import PlotBER

import sionna_otfs as so
from tests import reference
from tests.support import SMALL, assert_mean, compiled_rates, error_rates, random_paths

AWGN = ([1.0], [0.0], [0.0])


def test_plain_otfs_on_awgn():
    scheme = so.IndexModulation(so.DelayDopplerGrid(16, 8, prefix_length=4), "none")
    link = so.OTFSLink(scheme, so.FixedPaths(*AWGN), so.MPDetector(scheme, hard_out=True))
    assert_mean(compiled_rates(link, 400)(4.0), norm.sf(np.sqrt(2 * 10**0.4 * 128 / 132)))


def test_plain_otfs_on_one_rayleigh_path_with_and_without_importance_sampling():
    scheme = so.IndexModulation(so.DelayDopplerGrid(8, 4), "none", modulation="bpsk")
    link = so.OTFSLink(scheme, random_paths(scheme.grid, 1, max_delay=0), so.EPDetector(scheme, solver="cg"), "symbol")
    assert_mean(compiled_rates(link, 8000)(8.0), reference.rayleigh_ber(10**0.8))
    trial = tf.function(lambda: link.simulate(2000, 40.0, importance_sampling=True), jit_compile=True)()
    assert_mean(error_rates(trial.bits, trial.bits_hat) * trial.weight.numpy(), reference.rayleigh_ber(1e4))


class Recorder:
    """A detector of a user's own, which keeps what it is given."""

    def __init__(self, scheme):
        self.num_bits = scheme.num_bits

    def __call__(self, y, h, no):
        self.y, self.h = y.numpy(), h.numpy()
        return tf.zeros([len(y), self.num_bits])


@pytest.mark.parametrize("snr", ["symbol", "average", "ebno"])
@pytest.mark.parametrize(
    "scheme",
    [
        so.IndexModulation(so.DelayDopplerGrid(8, 4, prefix_length=5), num_active=2),  # an uneven prefix
        so.IndexModulation(
            so.DelayDopplerGrid(12, 4, 15e3, 2, "symbol_cp"), "doppler", pilot=so.EmbeddedPilot(power_db=12)
        ),
    ],
    ids=["bare", "pilot"],
)
def test_the_measured_snr_is_the_requested_one(scheme, snr):
    recorder = Recorder(scheme)
    link = so.OTFSLink(scheme, so.FixedPaths(*AWGN), recorder, snr, precursor=0)
    bits, _ = link(6000, 7.0)
    x = so.IMMapper(scheme)(bits).numpy()
    energy = {
        "symbol": 1.0,
        "average": np.mean(np.abs(x) ** 2),
        "ebno": np.sum(np.abs(so.OTFSModulator(scheme.grid)(x)) ** 2) / bits.numpy().size,
    }[snr]
    assert_mean(np.abs(recorder.y - x).ravel() ** 2, energy / 10**0.7, slack=0.002)  # the energy is sampled too


def test_sim_ber_and_plot_ber_under_xla():
    scheme = so.IndexModulation(SMALL)
    link = so.OTFSLink(scheme, random_paths(SMALL), so.CMPD(scheme, hard_out=True))
    options = {"batch_size": 32, "max_mc_iter": 3, "graph_mode": "xla", "verbose": False}
    ber, _ = PlotBER().simulate(link, [0.0, 8.0], show_fig=False, **options)  # which calls sim_ber
    assert 0.3 > ber[0] > 0.05 and ber[0] > 3 * ber[1] > 0


def test_links_that_start_from_one_state_see_one_channel():
    powers = []
    for scheme in (so.IndexModulation(SMALL), so.IndexModulation(SMALL, "none", modulation="16qam")):
        config.seed = 5
        recorder = Recorder(scheme)
        so.OTFSLink(scheme, random_paths(SMALL), recorder)(4, 10.0)
        powers.append(recorder.h)
    np.testing.assert_array_equal(*powers)


def test_estimated_and_perturbed_csi():
    grid = so.DelayDopplerGrid(32, 16)
    scheme, channel = so.IndexModulation(grid, pilot=so.EmbeddedPilot()), random_paths(grid)
    detector = so.EPDetector(scheme, solver="cg", hard_out=True)
    estimator = so.SmoothedEstimator(scheme, channel.max_delay, channel.max_doppler)
    rates = []
    for options in (
        {},
        {"csi": estimator, "estimate_noise": True, "num_refinements": 1},
        {"csi": so.CSIError(0.3)},
    ):
        config.seed = 5
        rates.append(error_rates(*so.OTFSLink(scheme, channel, detector, "symbol", **options)(100, 10.0)))
    perfect, estimated, perturbed = (rate.mean() for rate in rates)
    assert 0 < perfect < estimated < 1.6 * perfect < perturbed  # 1 dB is a factor of about 1.6 here


SCHEME = so.IndexModulation(SMALL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            lambda: {"channel": random_paths(SMALL, max_delay=6), "synchronization": so.Synchronization()},
            "one of 8 samples is too short for 11 taps",
        ),
        (lambda: {"num_taps": 5}, "beyond the 5 taps"),
        (lambda: {"channel": random_paths(SMALL, max_delay=4.2), "num_taps": 7}, "Raise num_taps to 8 "),
        (lambda: {"normalize_taps": True}, "'average', 'frame', not True"),
        (lambda: {"snr": "esno"}, "'ebno', not 'esno'"),
        (lambda: {"detector": so.EPDetector(so.IndexModulation(SMALL, "doppler"))}, "Use one scheme"),
        (lambda: {"code": so.LDPCCode()}, "hard_out=False"),
        (lambda: {"detector": so.CMPD(SCHEME), "code": so.LDPCCode(), "num_outer_iter": 2}, "needs priors"),
        (lambda: {"num_refinements": 1}, "needs a SmoothedEstimator"),
    ],
)
def test_bad_links(options, message):
    arguments = {"channel": random_paths(SMALL), "detector": so.EPDetector(SCHEME, hard_out=True)}
    with pytest.raises(ValueError, match=message):
        so.OTFSLink(SCHEME, **arguments | options())
