"""The oversampled signal, the amplifier, and what is measured on them."""

import csv

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import integrate, signal, special
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.report.paper.methods import methods
from sionna_otfs.report.paper.parameters import ParameterTable
from tests import continuous
from tests.continuous import error_db
from tests.support import DOUBLE, assert_mean, complex_normal, random_paths
from tests.sweep.fakes import fake_run

STILL = [1], [0], [0]
# The PAPR of 1% of frames, the ACLR without and with the amplifier, and the distortion, all in dB.
TABLE = {
    "OFDM": (so.OFDM(), "symbol_cp", 10.8, 27.2, 26.3, -25.3),
    "OTFS on OFDM symbols": (so.OTFS(), "symbol_cp", 10.7, 27.2, 26.3, -25.9),
    "DFT-spread OFDM": (so.DFTSpreadOFDM(), "symbol_cp", 7.5, 27.1, 27.0, -36.1),
    "ODDM": (so.ODDM(0.1), "frame_cp", None, 48.5, 33.4, -25.4),
}


def rapp(x, backoff_db, power, p=3):
    return x / (1 + (np.abs(x) ** 2 / power / 10 ** (backoff_db / 10)) ** p) ** (1 / (2 * p))


def silent(y, h, no):
    return None


@settings(max_examples=8, phases=[Phase.generate])
@given(
    st.integers(1, 9), st.integers(1, 4), st.integers(0, 5), st.integers(2, 5), st.floats(0.2, 1), st.integers(6, 20)
)
def test_a_filtered_signal_is_the_sum_of_its_pulses(bins, rows, prefix, factor, rolloff, span):
    grid = so.DelayDopplerGrid(bins, rows, prefix_length=prefix)
    s = complex_normal(np.random.default_rng(0), 2, 3, grid.num_time_samples)
    shaper = so.PulseShaper(grid, factor, rolloff=rolloff, span=span, **DOUBLE)
    lags = (np.arange(shaper.num_samples)[:, None] - factor * (span + np.arange(grid.num_time_samples))) / factor
    pulses = continuous.root_raised_cosine(rolloff)[0](lags) * (np.abs(lags) <= span)
    assert error_db(shaper(s).numpy(), s @ pulses.T) < -100
    assert error_db(shaper.to_samples(s @ pulses.T).numpy(), s) < -35


@pytest.mark.parametrize("pulse", ["rrc", "gaussian", "gaussian-sinc"])
def test_the_signal_of_zak_otfs_is_the_continuous_one(pulse, rng):
    grid = so.DelayDopplerGrid(6, 5, waveform=so.ZakOTFS(pulse))
    x, shaper = complex_normal(rng, 2, 5, 6), so.PulseShaper(grid, 3, span=24, **DOUBLE)
    s = so.Modulator(grid, **DOUBLE)(x).numpy()
    carriers = continuous.zak_carriers(grid, np.arange(shaper.num_samples) / 3 - shaper.num_samples // 6)
    assert error_db(shaper(s).numpy(), x.reshape(2, -1) @ carriers.T) < -50
    assert error_db(shaper.to_samples(shaper(s)).numpy(), s) < -50


@pytest.mark.parametrize("bins", [5, 8])
def test_a_rectangular_signal_is_the_sum_of_its_subcarriers(bins, rng):
    grid = so.DelayDopplerGrid(bins, 3, prefix_length=2, waveform=so.OFDM())
    x, shaper = complex_normal(rng, 2, 3, bins), so.PulseShaper(grid, 3, **DOUBLE)
    tones = np.exp(2j * np.pi * np.outer(np.arange(bins) - bins // 2, np.arange(-6, 3 * bins) / 3) / bins)
    s, expected = so.Modulator(grid, **DOUBLE)(x), (x @ tones).reshape(2, -1) / np.sqrt(bins)
    np.testing.assert_allclose(shaper(s), expected, atol=1e-12)
    np.testing.assert_allclose(shaper.to_samples(expected), s, atol=1e-12)


@given(st.floats(-20, 40), st.floats(0.5, 20), st.floats(-1, 1), st.floats(1, 6))
def test_the_amplifier_is_rapps(backoff_db, p, phase, q):
    x = 3 * complex_normal(np.random.default_rng(0), 2, 50) * (np.arange(50) > 0)
    power = np.mean(np.abs(x) ** 2)
    level = (np.abs(x) / np.sqrt(power * 10 ** (backoff_db / 10))) ** q
    amplifier = so.PowerAmplifier(backoff_db, p, max_phase=phase, phase_exponent=q, **DOUBLE)
    np.testing.assert_allclose(amplifier(x), rapp(x, backoff_db, power, p) * np.exp(1j * phase * level / (1 + level)))
    np.testing.assert_allclose(amplifier(x[:1], input_power=power), amplifier(x)[:1])


def test_a_gaussian_input_has_the_bussgang_gain_of_the_integral():
    def mean(f):
        return integrate.quad(lambda r: f(r) * 2 * r * np.exp(-(r**2)), 0, 8)[0]

    gain, power = mean(lambda r: r * rapp(r, 6, 1)), mean(lambda r: rapp(r, 6, 1) ** 2)
    assert (gain, 10 * np.log10(power / gain**2 - 1)) == pytest.approx((0.96495, -25.11), abs=5e-3)
    grid = so.DelayDopplerGrid(256, 8, prefix_length=0)
    link = so.OFDMLink(grid, so.FixedPaths(*STILL), "64qam", precursor=0, before_channel=[so.PowerAmplifier(6)])
    sent = so.transmit_signal(link, 64, 4)
    assert link.bussgang_gain == pytest.approx(gain, abs=2e-3) and sent.bussgang_gain == pytest.approx(gain, abs=2e-3)
    assert sent.distortion_db == pytest.approx(-25.11, abs=0.3)
    assert sent.output_backoff_db == pytest.approx(6 - 10 * np.log10(power), abs=0.02)


@pytest.mark.parametrize("name", TABLE)
def test_the_table_of_peaks_leakage_and_distortion(name):
    waveform, frame_format, papr, linear_aclr, aclr, distortion = TABLE[name]
    grid = so.DelayDopplerGrid(64, 16, 15e3, 0, frame_format, waveform)
    linear = so.transmit_signal(so.IndexModulation(grid, "none"), 500)
    amplified = so.TransmitSignal.of(linear.frames[:100], linear.shaper, so.PowerAmplifier(6))
    found = [one.aclr_db(1.1 * grid.bandwidth) for one in (linear, amplified)] + [amplified.distortion_db]
    assert found == pytest.approx([linear_aclr, aclr, distortion], abs=0.5)
    assert papr is None or np.quantile(linear.papr(), 0.99) == pytest.approx(papr, abs=0.5)
    assert distortion - 3 < amplified.evm_db < amplified.distortion_db


def test_the_spectrum_is_the_pulses_and_scipys():
    grid = so.DelayDopplerGrid(32, 8, prefix_length=0, waveform=so.ODDM(0.5))
    sent = so.transmit_signal(so.IndexModulation(grid, "none"), 400, 4)
    frequencies, density = sent.psd(grid.bandwidth / 32)
    inside = np.abs(frequencies) < 0.65 * grid.bandwidth
    expected = continuous.root_raised_cosine(0.5)[1](frequencies[inside] / grid.bandwidth) ** 2
    # Each value is a mean of 3,200 exponential ones, so 0.4 dB is five standard errors.
    np.testing.assert_allclose(density[inside], 10 * np.log10(expected), atol=0.4)
    amplified = so.TransmitSignal.of(sent.frames, sent.shaper, so.PowerAmplifier(3))
    f, powers = signal.periodogram(amplified.samples, 4, nfft=8192, detrend=False, return_onesided=False)
    own, beside = (powers[:, (np.abs(f) >= low) & (np.abs(f) < high)].sum() for low, high in ((0, 0.6), (0.6, 1.8)))
    assert amplified.aclr_db(1.2 * grid.bandwidth) == pytest.approx(10 * np.log10(2 * own / beside), abs=0.05)
    # The peaks saturate, so the PAPR is the output back-off, but for each frame's own power.
    assert np.mean(amplified.papr(amplified=True)) == pytest.approx(amplified.output_backoff_db, abs=0.1)
    assert amplified.papr_ccdf([3, 5], amplified=True).tolist() == [1, 0] and amplified.papr_ccdf(5) == 1


@pytest.mark.parametrize("waveform", [so.OTFS(), so.OFDM(), so.ZakOTFS(), so.ZakOTFS("gaussian"), so.AFDM()], ids=repr)
def test_the_receiver_knows_the_gain_and_the_power_of_the_distortion(waveform):
    grid, told = so.DelayDopplerGrid(16, 8, waveform=waveform), {}
    scheme, channel = so.IndexModulation(grid, "delay", num_active=2), so.FixedPaths([0.8j], [0], [0])

    def detector(y, h, no):
        told.update(y=y, h=h, no=no)
        return tf.zeros([200, scheme.num_bits])

    link = so.Link(scheme, channel, detector, "symbol", before_channel=[so.PowerAmplifier(2, max_phase=0.4)])
    config.seed = 1
    x = link.frames(200, 40.0).x.numpy().reshape(200, -1)
    config.seed = 1
    link.simulate(200, 40.0)
    expected = x @ so.delay_doppler_matrix(grid, told["h"][:1])[0].numpy().T
    residual = told["y"].numpy().reshape(200, -1) - expected
    assert abs(np.vdot(expected, residual)) < 0.01 * np.vdot(expected, expected).real < np.sum(np.abs(residual) ** 2)
    assert_mean(np.mean(np.abs(residual) ** 2, axis=1), np.mean(told["no"]), slack=0.05)


def test_a_link_sends_what_numpy_amplifies_and_filters():
    grid = so.DelayDopplerGrid(8, 4, prefix_length=0, waveform=so.ODDM())
    scheme, amplifier = so.IndexModulation(grid, "none"), so.PowerAmplifier(1, oversampling=3)
    link = so.Link(scheme, so.FixedPaths(*STILL), silent, precursor=0, before_channel=[amplifier], **DOUBLE)
    frames, to_time = link.frames(4, 200.0), continuous.pulsones(grid, np.arange(32))
    pulses = continuous.root_raised_cosine(0.4)[0](np.arange(-40, 72, 1 / 3)[:, None] - np.arange(32))
    received = rapp(frames.x.numpy().reshape(4, -1) @ to_time.T @ pulses.T, 1, 1.0) @ pulses / 3
    assert error_db(frames.y.numpy().reshape(4, -1), received @ to_time.conj()) < -55


def test_far_from_saturation_a_link_is_the_linear_one_with_antennas_and_under_xla(tmp_path):
    grid = so.DelayDopplerGrid(8, 4)
    scheme, channel, found = so.IndexModulation(grid), random_paths(grid, antennas=so.Antennas(2, 3)), []
    for layers in ([], [so.PowerAmplifier(50, 2, max_phase=0.1, span=4)]):
        link = so.Link(scheme, channel, so.GenieDetector(scheme), before_channel=layers)
        config.seed = 2
        found.append(tf.function(lambda link=link: link.frames(3, 20.0).y, jit_compile=True)().numpy())
    np.testing.assert_allclose(*found, atol=1e-4)
    link.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    assert loaded.amplifier.get_config() == link.amplifier.get_config() and loaded.bussgang_gain == link.bussgang_gain


def test_a_changed_back_off_changes_the_gain_that_the_receiver_knows():
    link = so.OFDMLink(so.DelayDopplerGrid(1, 16, 15e3, 0), so.FixedPaths(*STILL), precursor=0)
    link.before_channel = [so.PowerAmplifier(0, 1)]
    assert link.bussgang_gain == pytest.approx(rapp(1, 0, 1, 1), abs=1e-5)
    link.amplifier.backoff_db = 3
    assert link.bussgang_gain == pytest.approx(rapp(1, 3, 1, 1), abs=1e-5)
    np.testing.assert_allclose(link.simulate(2, 10.0).channel_power, 1, rtol=1e-5)


def test_bpsk_on_a_constant_envelope_loses_just_the_compression():
    """One subcarrier has no peaks, so the BER is that of noise alone at the compressed amplitude."""
    grid = so.DelayDopplerGrid(1, 16, prefix_length=0)
    link = so.OFDMLink(grid, so.FixedPaths(*STILL), "bpsk", precursor=0, before_channel=[so.PowerAmplifier(0, 1)])
    bits, bits_hat = link(2000, 5.0)
    assert_mean(np.mean(bits != bits_hat, axis=1), special.erfc(np.sqrt(10**0.5 / 2)) / 2)


def test_a_scenario_has_an_amplifier_only_with_a_back_off(tmp_path):
    small = {"grid": {"num_delay_bins": 16, "num_doppler_bins": 4}}
    with pytest.warns(UserWarning, match="no amplifier without amplifier.backoff_db"):
        idle = so.load_scenario(small | {"amplifier": {"smoothness": 2}}).curves[0].systems[None]
    assert "amplifier" not in idle.settings and idle.build().amplifier is None
    tables = small | {"amplifier": {"max_phase_deg": 90}, "sweep": {"over": "amplifier.backoff_db", "values": [3, 9]}}
    scenario = so.load_scenario(tables | {"curve": [{}, {"waveform": {"kind": "ofdm"}}]})
    for curve in scenario.curves:
        amplifier = curve.systems[9].build().amplifier
        assert (amplifier.backoff_db, amplifier.max_phase) == (9, pytest.approx(np.pi / 2))
    text = methods(scenario, fake_run(scenario, tmp_path / "run"))[0]
    assert "(dB) | 3 or 9 |" in ParameterTable.of(scenario, so.load_results(tmp_path / "run")).markdown()
    assert "rectangular OFDM symbols" in text


def test_the_command_writes_the_plots_and_the_table(tmp_path, capsys):
    text = '[grid]\nnum_delay_bins = 16\n[sweep]\nover = "amplifier.backoff_db"\nvalues = [0, 10]\n'
    (file := tmp_path / "s.toml").write_text(text + '[[curve]]\n[[curve]]\nwaveform.kind = "ofdm"\n')
    assert main(["spectrum", str(file), "--out", str(tmp_path / "out"), "--frames", "20", "--value", "10"]) == 0
    rows = list(csv.DictReader((tmp_path / "out" / "spectrum.csv").read_text().splitlines()))
    assert len(rows) == 4 and (tmp_path / "out" / "spectrum.png").exists() and "aclr_db" in capsys.readouterr().out
    for hard, soft in (rows[:2], rows[2:]):
        assert float(hard["aclr_db"]) < float(soft["aclr_db"]) and float(hard["evm_db"]) > float(soft["evm_db"]) + 8
    assert main(["spectrum", str(file), "--value", "5"]) == 2 and "= 0, 10" in capsys.readouterr().err
    assert main(["spectrum", str(file), "--oversampling", "2"]) == 2 and "oversampling to 5" in capsys.readouterr().err


def test_what_cannot_work_is_refused():
    scheme, one = so.IndexModulation(so.DelayDopplerGrid(8, 4, waveform=so.ODDM())), so.PowerAmplifier(3)

    def link(**layers):
        return so.Link(scheme, so.FixedPaths(*STILL), silent, **layers)

    bound = {"grid": {"num_delay_bins": 4, "num_doppler_bins": 4}, "detector": {"kind": "union_bound"}}
    for match, make in {
        "more than one": lambda: link(before_channel=[one, so.PowerAmplifier(6)]),
        "belongs to the transmitter": lambda: link(after_channel=[one]),
        "pulse of its own": lambda: link(before_channel=[so.PowerAmplifier(3, pulse="rectangular")]),
        "backoff_db must be a finite number": lambda: so.PowerAmplifier(None),
        "Use 5 or more": lambda: so.PulseShaper(so.DelayDopplerGrid(waveform=so.ZakOTFS("gaussian", delay_alpha=8))),
        "too much memory": lambda: so.transmit_signal(scheme, 10**7),
        "linear transmitter": lambda: so.load_scenario(bound | {"amplifier": {"backoff_db": 3}}),
    }.items():
        with pytest.raises(ValueError, match=match):
            make()
