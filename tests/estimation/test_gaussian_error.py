"""The Gaussian CSI error, against its definition and against theory."""

import keras
import numpy as np
import pytest
from sionna.phy import config

import sionna_otfs as so
from tests.support import assert_mean, error_rates, random_paths

GRID = so.DelayDopplerGrid(8, 2, prefix_length=0, waveform=so.OFDM())
BPSK = so.IndexModulation(GRID, "none", modulation="bpsk")


@pytest.mark.parametrize("snr_db", [10.0, 60.0])
def test_both_links_meet_the_theory_of_flat_fading_with_a_noisy_reference(snr_db):
    """BPSK errs with the chance (1 - rho) / 2, for the correlation rho of the reference with the received symbol."""
    channel, csi = so.RandomPaths(1, speed=0, max_delay=0), so.GaussianCSIError(-10)
    for link in (
        so.Link(BPSK, channel, Matched(BPSK), "symbol", csi=csi, precursor=0),
        so.OFDMLink(GRID, channel, "bpsk", "symbol", csi=csi, precursor=0),
    ):
        assert_mean(error_rates(*link(8000, snr_db)), (1 - (1.1 * (1 + 10 ** (-snr_db / 10))) ** -0.5) / 2)


class Matched(so.Detector):
    def detect(self, y, h, no):
        return self.demap(self.matched_filter(y, h), no)


def test_each_user_has_that_nmse_and_the_detector_is_told_of_the_leak():
    scheme, told = so.IndexModulation(so.DelayDopplerGrid(8, 4)), {}

    def detector(y, h, no):
        told.update(h=h, no=no)
        return np.zeros((len(y), 2, scheme.num_bits), np.float32)

    channel = random_paths(scheme.grid, antennas=so.Antennas(2, 2, num_users=2))
    link = so.Link(scheme, channel, detector, "symbol", csi=so.GaussianCSIError(-20), user_powers_db=[0, -10])
    config.seed = 1
    link(1000, 30.0)
    config.seed = 1
    h = link.frames(1000, 30.0).h.numpy()
    error, power = (np.sum(np.abs(x) ** 2, axis=4).mean(axis=(1, 3)) for x in (told["h"] - h, h))  # [frame, tx]
    np.testing.assert_allclose(error.mean(axis=0) / power.mean(axis=0), 0.01, rtol=0.05)  # four standard errors
    np.testing.assert_allclose(told["no"], 1e-3 + error.sum(axis=1).mean() / 4, rtol=0.03)  # a unit in four is active


@pytest.mark.parametrize("waveform", ["ofdm", "cp-ofdm", "dft-s-ofdm"])
def test_a_scenario_builds_it_on_a_channel_without_paths_and_the_link_is_saved(waveform, tmp_path):
    tables = {"waveform": {"kind": waveform}, "channel": {"kind": "tdl-a", "normalize_taps": "frame"}}
    tables |= {"csi": {"kind": "gaussian", "nmse_db": -13}, "grid": {"num_delay_bins": 8, "num_doppler_bins": 4}}
    system = (
        so.load_scenario(tables | ({} if waveform == "ofdm" else {"detector": {"kind": "ep"}})).curves[0].systems[None]
    )
    system.build().save(tmp_path / "link.keras")
    loaded = keras.models.load_model(tmp_path / "link.keras")
    assert (loaded.grid, loaded.csi.nmse_db, loaded.sizes()) == (system.grid, -13, system.sizes())
    assert not system.sizes()["knows_channel"]


def test_an_nmse_above_0_db_is_refused():
    with pytest.raises(ValueError, match="nmse_db"):
        so.GaussianCSIError(0.01)
