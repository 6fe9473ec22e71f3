"""Schemes whose subframes span transmit antennas, and a scheme for each user."""

import itertools
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import sionna_otfs as so
from examples.scma import codebooks
from sionna_otfs.cli import main
from tests import reference
from tests.support import ROOT, array_frames, assert_mean, error_rates, random_paths, standard_error

PAIR, SMALL = so.DelayDopplerGrid(2, 1, prefix_length=1), so.DelayDopplerGrid(8, 4, prefix_length=2)


def alamouti(points):
    return np.array([[[[a, -np.conj(b)]], [[b, np.conj(a)]]] for a, b in itertools.product(points, repeat=2)])


def flat(num_tx, num_rx, **options):
    return so.RandomPaths(1, speed=0.0, delays=[0.0], antennas=so.Antennas(num_tx, num_rx, **options))


def scma(grid):
    return so.UserSchemes([so.CodebookScheme(grid, words, along="delay") for words in codebooks()])


def two_branches(snr_db):
    p = (1 - np.sqrt(1 / (1 + 10 ** (-snr_db / 10)))) / 2
    return p**2 * (3 - 2 * p)


@pytest.mark.parametrize("detector", [so.MLDetector, so.EPDetector])
def test_alamoutis_code_meets_its_closed_form(detector):
    config.seed, scheme = 1, so.CodebookScheme(PAIR, alamouti([1, -1]))
    link = so.Link(scheme, flat(2, 1), detector(scheme, hard_out=True, chunk_size=4096), "symbol", precursor=0)
    assert_mean(error_rates(*link(32768, 5.0)), two_branches(5.0))


def test_importance_sampling_fades_both_of_alamoutis_antennas():
    config.seed, scheme = 1, so.CodebookScheme(PAIR, alamouti([1, -1]))
    link = so.Link(scheme, flat(2, 1), so.MLDetector(scheme, hard_out=True, chunk_size=4096), "symbol", precursor=0)
    trial = link.simulate(16384, 40.0, importance_sampling=True)
    assert_mean(error_rates(trial.bits, trial.bits_hat) * trial.weight.numpy(), two_branches(40.0))


def spatial_frames():
    """Every frame of QPSK on one of two antennas, on two units: [message, tx x unit]."""
    qpsk = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)
    words = [np.eye(2)[antenna] * symbol for antenna in range(2) for symbol in qpsk]
    return np.array([np.stack(pair, axis=1).ravel() for pair in itertools.product(words, repeat=2)])


def test_ml_on_spatial_modulation_is_brute_force():
    config.seed, scheme = 1, so.SpatialModulation(PAIR, 2)
    sent, candidates = array_frames(scheme, 32, 3.0, 2, 2), spatial_frames()
    best = [np.linalg.norm(y.ravel() - candidates @ H.T, axis=1).argmin() for y, H in zip(sent.y, sent.H)]
    decided = so.MLDetector(scheme, hard_out=True)(sent.y, sent.h, no=sent.no)
    np.testing.assert_array_equal(np.reshape(decided, (32, 6)), reference.all_messages(6)[best])
    assert error_rates(sent.bits, decided).any()


def test_the_bound_lies_above_ml_with_its_slope():
    config.seed, scheme, channel = 1, so.SpatialModulation(PAIR, 2), flat(2, 2, correlation=0.5)
    link = so.Link(scheme, channel, so.MLDetector(scheme, hard_out=True, chunk_size=4096), "symbol", precursor=0)
    bound = so.union_bound(scheme, channel, [20, 40], num_channels=2, num_pairs=4096, precursor=0)
    assert bound.diversity_order == 2 and bound.ber[0] / bound.ber[1] == pytest.approx(1e4, rel=0.2)
    for snr_db, above in zip((20.0, 40.0), bound.ber):
        trial = link.simulate(8192, snr_db, importance_sampling=True)
        rates = error_rates(trial.bits, trial.bits_hat) * trial.weight.numpy()
        assert above / 30 < rates.mean() < above and standard_error(rates) < 0.15 * rates.mean()


def test_the_bound_on_one_bit_with_a_gaussian_error_is_the_closed_form():
    """The gain and its estimate have the correlation mu, and the two branches combine as they do without an error."""
    scheme = so.IndexModulation(so.DelayDopplerGrid(1, 1, prefix_length=0), "none", modulation="bpsk")
    snr_db, csi = np.array([0.0, 10.0, 60.0]), so.GaussianCSIError(-10)
    bound = so.union_bound(scheme, flat(1, 2), snr_db, csi=csi, num_channels=2, precursor=0)
    p = (1 - 1 / np.sqrt(1.1 * (1 + 10 ** (-snr_db / 10)))) / 2
    np.testing.assert_allclose(bound.ber, p**2 * (3 - 2 * p), rtol=2e-3)


def test_the_bound_with_a_gaussian_error_is_the_sum_over_simulated_pairs():
    config.seed, scheme, csi = 1, so.SpatialModulation(PAIR, 2), so.GaussianCSIError(-10)
    channel = so.RandomPaths(2, delays=[0, 1 / PAIR.bandwidth], antennas=so.Antennas(2, 2, 0.5))
    sent = so.Link(scheme, channel, so.MLDetector(scheme), "symbol", precursor=0).frames(2000, 12.0)
    bits, messages = np.reshape(sent.bits, (-1, 6)), reference.all_messages(6)
    known = np.array([reference.dense_array_channel(PAIR, h) for h in csi(sent.h).numpy()])
    metrics = np.linalg.norm(np.reshape(sent.y, (-1, 4, 1)) - known @ spatial_frames().T, axis=1)
    shares = np.mean(bits[:, None] != messages, axis=2)
    sums = np.sum(shares * (metrics < metrics[shares == 0][:, None]), axis=1)
    assert_mean(sums, so.union_bound(scheme, channel, 12.0, csi=csi, num_channels=4, num_pairs=4096, precursor=0).ber)


def test_sampled_pairs_of_several_users_give_the_sum_over_all_pairs():
    grid = so.DelayDopplerGrid(1, 1, prefix_length=0)
    users = so.UserSchemes([so.CodebookScheme(grid, [[[size]], [[-size]]]) for size in (1, 0.5j)])
    bound = so.union_bound(users, flat(2, 2, num_users=2), 20.0, num_channels=256, precursor=0)
    chances = [(1 + 100 * d / 4) ** -2 / 12 + (1 + 100 * d / 3) ** -2 / 4 for d in (4, 1, 5)]
    assert bound.ber == pytest.approx(np.dot(chances, [0.5, 0.5, 1]), abs=2 * (bound.ber_high - bound.ber))


def test_ep_on_spatial_modulation_beats_the_textbook():
    """That has a BER of 6.8e-3 here. `benchmarks.antennas spanning` runs both."""
    config.seed, scheme = 1, so.SpatialModulation(so.DelayDopplerGrid(16, 4), 4)
    sent = array_frames(scheme, 256, 12.0, 4, 2)
    assert 0 < error_rates(sent.bits, so.EPDetector(scheme)(sent.y, sent.h, no=sent.no)).mean() < 0.7 * 6.8e-3


def test_eb_counts_all_antennas():
    scheme = so.SpatialModulation(so.DelayDopplerGrid(8, 4, prefix_length=0), 4, num_active=2)
    link = so.Link(scheme, flat(4, 2), so.GenieDetector(scheme), precursor=0)
    assert float(link.noise_variance(0.0)) == pytest.approx(2 / 6)
    assert "on 4 antennas with 6 bits" in (text := so.describe_scheme(scheme)) and "0.3333 for each bit" in text
    assert len(so.plot_codewords(scheme).axes[0].get_yticks()) == 4


@pytest.mark.parametrize("scheme", [so.SpatialModulation(SMALL, 2), scma(SMALL)], ids=["spatial", "users"])
def test_it_keeps_the_contract_and_saves(scheme, tmp_path):
    so.check_contract(scheme)
    antennas = so.Antennas(scheme.min_tx, 3, num_users=scheme.min_tx // scheme.num_tx)
    link = so.Link(scheme, random_paths(SMALL, max_delay=2, antennas=antennas), so.GenieDetector(scheme), precursor=0)
    assert not error_rates(*link(2, 40.0)).any()
    link.save(tmp_path / "link.keras")
    assert keras.saving.load_model(tmp_path / "link.keras").scheme == scheme
    assert so.transmit_signal(scheme, 2).samples.shape[0] == 2 * scheme.min_tx


def test_a_codebook_across_antennas_gets_a_gradient():
    config.seed, scheme = 1, so.CodebookScheme(PAIR, alamouti([1, -1]))
    detector = so.EPDetector(scheme, 2, solver="cg", constellation=so.TrainableCodebook(scheme))
    link = so.Link(scheme, flat(2, 2), detector, precursor=0)
    with tf.GradientTape() as tape:
        loss = tf.nn.sigmoid_cross_entropy_with_logits(*link(8, 0.0))
    (gradient,) = tape.gradient(loss, link.trainable_weights)
    assert np.isfinite(gradient).all() and np.any(gradient)


def test_antennas_that_do_not_suit_the_scheme_are_refused():
    spatial, users = so.SpatialModulation(SMALL, 4), scma(SMALL)
    for scheme, channel, message in (
        (spatial, flat(2, 2), "spans 4 transmit antennas, and the channel has 2"),
        (spatial, flat(4, 2, num_users=2), "each of the channel's 2 users has 2"),
        (users, flat(4, 2), "span 6 transmit antennas, and the channel has 4"),
        (users, flat(6, 2), "schemes for 6 users, and the channel has 1"),
    ):
        with pytest.raises(ValueError, match=message):
            so.Link(scheme, channel, so.EPDetector(scheme), precursor=0)


@pytest.mark.parametrize(
    ("tables", "shape", "is_overloaded"),
    [
        ({"scheme": {"kind": "none"}}, (2, 1), True),
        ({"scheme": {"kind": "spatial"}}, (4, 1), True),
        ({"scheme": {"kind": "none"}}, (3, 2), False),
        ({"scheme": {"kind": "none"}, "code": {"kind": "ldpc"}}, (2, 1), False),
        ({"scheme": {"kind": "none"}, "waveform": {"kind": "cp-ofdm"}}, (2, 1), False),
        ({"scheme": {"kind": "spatial", "modulation": "64qam"}}, (4, 2), False),
        ({"scheme": {"kind": "codebook", "file": ROOT / "scenarios" / "alamouti-16qam.npy"}}, (2, 1), False),
    ],
)
def test_too_many_unknowns_are_named_before_the_run(tables, shape, is_overloaded):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scenario = so.load_scenario(tables | {"antennas": dict(zip(("num_tx", "num_rx"), shape))})
        scenario.curves[0].systems[None].build()
    assert sum("unknowns" in str(one.message) for one in caught) == 2 * is_overloaded


def test_the_shipped_codebook_is_alamoutis():
    points = so.IndexModulation(PAIR, "none", modulation="16qam").codebook().ravel()
    np.testing.assert_allclose(np.load(ROOT / "scenarios" / "alamouti-16qam.npy"), alamouti(points), atol=1e-7)


def test_a_scenario_takes_a_file_for_each_user(tmp_path, capsys):
    for user, words in enumerate(codebooks()):
        np.save(tmp_path / f"{user}.npy", words)
    names = [f"{user}.npy" for user in range(6)]
    (path := tmp_path / "scma.toml").write_text(
        f'scheme = {{kind = "codebook", along = "delay", file = {names}}}\nantennas = {{num_tx = 6, num_users = 6}}'
    )
    system = so.load_scenario(path).curves[0].systems[None]
    assert system.scheme == scma(system.grid)
    assert main(["info", str(path)]) == 0 and "in each of 6 streams" in capsys.readouterr().out
    np.save(tmp_path / "3.npy", 2 * codebooks()[3][::-1])
    assert so.load_scenario(path).curves[0].systems[None].key != system.key
