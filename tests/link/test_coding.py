import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec import ldpc, linear, utils
from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder

import sionna_otfs as so
from tests.support import SMALL, error_rates, random_paths, standard_error


def test_iterating_with_the_decoder_helps():
    rates, scheme = [], so.IndexModulation(so.DelayDopplerGrid(32, 8), num_active=2)
    detector = so.EPDetector(scheme, solver="cg")
    for passes in (1, 3):
        config.seed = 4
        link = so.OTFSLink(
            scheme, random_paths(scheme.grid), detector, code=so.LDPCCode(0.5, 10), num_outer_iter=passes
        )
        rates.append(1.0 * (error_rates(*link(200, 5.0)) > 0))
    assert np.mean(rates[0] - rates[1]) > 3 * standard_error(rates[0] - rates[1])


def test_a_large_frame_holds_several_codewords():
    grid = so.DelayDopplerGrid(256, 16)
    link = so.OFDMLink(grid, so.FixedPaths([1], [0], [0]), "64qam", code=so.LDPCCode(0.5, 5))
    bits, decided = link(1, 14.0)
    assert bits.shape == (1, 2, 6144)
    np.testing.assert_array_equal(decided, bits)


def test_another_sionna_code_plugs_in():
    encoder = ConvEncoder(rate=1 / 2, constraint_length=3)
    code = so.CustomCode(encoder, ViterbiDecoder(encoder=encoder), k=50, n=100)  # two fit, with 56 bits to spare
    link = so.OFDMLink(SMALL, so.FixedPaths([1], [0], [0]), code=code)
    run = tf.function(link)
    assert link.num_info_bits == 100
    assert error_rates(*run(8, tf.constant(-4.0))).all() and not error_rates(*run(8, tf.constant(10.0))).any()


@pytest.mark.parametrize(
    ("rate", "n", "k"), [("948/1024", 1024, 948), (948 / 1024, 256, 237), (0.95, 310, 294), (1 / 3, 12_001, 4001)]
)
def test_every_rate_of_sionnas_encoder_is_sent_and_decoded(rate, n, k, rng, capsys):
    tables = {"grid": {"num_delay_bins": 2048}, "code": {"kind": "ldpc", "rate": rate, "codeword_length": n}}
    code = so.load_scenario(tables | {"detector": {"kind": "genie"}}).curves[0].systems[None].code
    (encoder, decoder, _), bits = code.blocks(code.size(n), "single"), rng.integers(2, size=(2, k)).astype("float32")
    np.testing.assert_array_equal(decoder(40 * encoder(bits) - 20) > 0, bits)
    assert not capsys.readouterr().out


def test_a_codeword_that_cannot_be_decoded_without_noise_is_refused(rng):
    encoder, bits = ldpc.LDPC5GEncoder(190, 200), rng.integers(2, size=(2, 190)).astype("float32")
    assert error_rates(bits, ldpc.LDPC5GDecoder(encoder)(40 * encoder(bits) - 20)).all()
    with pytest.raises(ValueError, match="leaves 10 parity bits"):
        so.LDPCCode(0.95).size(200)
    with pytest.raises(ValueError, match=r"at most 0.95"):
        so.LDPCCode(0.96)


def test_codes_that_do_not_fit():
    with pytest.raises(ValueError, match=r"at least 0.2"):
        so.LDPCCode(0.1)
    with pytest.raises(ValueError, match="1000 bits does not fit in a frame of 256"):
        so.OFDMLink(SMALL, random_paths(SMALL), code=so.LDPCCode(codeword_length=1000))


@pytest.mark.parametrize(("rate", "ebno_db"), [(0.5, 1.8), (0.9, 4.2)])
def test_the_stopping_decoder_decides_as_sionnas_does(rate, ebno_db, rng):
    """Sionna's may leave a codeword that it has found, and nothing else can make them differ."""
    code = so.LDPCCode(rate)
    (encoder, full, _), stopping = code.blocks(size := code.size(300), "single"), code.blocks(size, "single", True)[1]
    bits, snr = rng.integers(2, size=(100, size.k)).astype("float32"), 4 * rate * 10 ** (ebno_db / 10)
    llrs = tf.constant(
        snr * (2 * encoder(bits).numpy() - 1) + np.sqrt(2 * snr) * rng.normal(size=(100, 300)), "float32"
    )
    theirs, ours = tf.function(full, jit_compile=True)(llrs).numpy(), stopping(llrs).numpy()
    failed = error_rates(bits, theirs) > 0
    differences = (error_rates(bits, ours) > 0) - failed.astype(int)
    assert 3 < failed.sum() < 60 and differences.max() <= 0 and differences.sum() >= -3
    assert np.abs(ours[~failed]).mean() < 0.8 * np.abs(theirs[~failed]).mean()  # as it has stopped sooner
    np.testing.assert_array_equal(stopping(llrs[::-1]).numpy()[::-1] > 0, ours > 0)


def test_a_decoder_of_the_wrong_length_is_refused():
    checks, k, n, _ = utils.load_parity_check_examples(3)
    encoder, whole = linear.LinearEncoder(checks, is_pcm=True), ldpc.LDPCBPDecoder(checks, num_iter=1)
    scheme = so.IndexModulation(so.DelayDopplerGrid(16, 8), "none")
    for code, words in (
        (so.CustomCode(encoder, whole, k, n), "The decoder returns 100 values.*k=50"),
        (so.CustomCode(encoder, lambda x: x[:, :k], k, n, lambda x: x[:, :k]), "feedback_decoder returns 50.*n=100"),
    ):
        with pytest.raises(ValueError, match=words):
            so.Link(scheme, so.FixedPaths([1], [0], [0]), so.GenieDetector(scheme), code=code)


@pytest.mark.parametrize(("modulation", "size"), [("16qam", 4), ("64qam", 6), ("256qam", 8)])
def test_each_symbol_holds_the_bits_that_sionnas_interleaver_gives_it(modulation, size, rng):
    scheme, code = so.IndexModulation(SMALL, "none", modulation=modulation), so.LDPCCode(codeword_length=60 * size)
    bits = rng.integers(2, size=(16, 2, 30 * size)).astype("float32")
    ofdm = so.OFDMLink(SMALL, so.FixedPaths([1], [0], [0]), modulation, code=code)
    sent = so.Receiver(so.GenieDetector(scheme), code=code).encode(bits).numpy()
    np.testing.assert_array_equal(ofdm.payload.encode(tf.constant(bits)), sent)
    standard = ldpc.LDPC5GEncoder(30 * size, 60 * size, num_bits_per_symbol=size)(bits).numpy()
    # A symbol is known by its bits in all 16 frames. Eight of ours are filler.
    ours, theirs = ([x.tobytes() for x in one.reshape(16, -1, size).swapaxes(0, 1)] for one in (sent, standard))
    places = [ours.index(symbol) for symbol in theirs]
    assert len(set(places)) == 120 and abs(np.corrcoef(places, range(120))[0, 1]) < 4 / 120**0.5


def test_with_index_bits_the_information_bits_still_get_the_most_reliable_places(rng):
    scheme = so.IndexModulation(SMALL, num_active=2, modulation="16qam")
    receiver = so.Receiver(so.GenieDetector(scheme), code=so.LDPCCode())
    places = np.argsort(receiver._payload._order)
    levels = np.full(scheme.num_bits, -1)
    levels[~scheme.index_bit_mask()] = np.arange(scheme.num_bits - scheme.num_index_bits) % 4
    assert sorted(places) == list(range(scheme.num_bits))
    assert np.all(np.diff(levels[places][levels[places] >= 0]) >= 0)


@pytest.mark.filterwarnings("ignore:Curve .cg.")
def test_a_frame_that_conjugate_gradients_leave_undecodable_gets_the_banded_solver():
    tables = {
        "grid": {"num_delay_bins": 64, "num_doppler_bins": 4},
        "channel": {"num_paths": 8, "max_delay_samples": 12},
    }
    tables |= {"scheme": {"kind": "none", "modulation": "256qam"}, "code": {"kind": "ldpc", "rate": 0.85}}
    sweep = {"snr": "symbol", "snr_db": 60, "max_frames": 16, "batch_size": 16}
    curves = [{"label": solver, "detector": {"solver": solver}} for solver in ("auto", "cg")]
    auto, cg = so.run_scenario(tables | {"sweep": sweep, "curve": curves}, workers=0, progress=False).rows()
    assert auto["bit_errors"] == 0 and cg["frame_errors"] >= 3
    link = so.load_scenario(tables).curves[0].systems[None].build()
    np.testing.assert_array_equal(*link(16, 60.0))


def test_two_coded_streams_to_one_antenna_have_no_floor_on_a_small_frame():
    tables = {"grid": {"num_delay_bins": 16, "num_doppler_bins": 4}, "antennas": {"num_tx": 2, "num_rx": 1}}
    tables |= {"channel": {"kind": "tdl-a", "precursor": 1, "delay_spread_ns": 100}, "scheme": {"kind": "none"}}
    link = so.load_scenario(tables | {"code": {"kind": "nr", "mcs": 3}}).curves[0].systems[None].build()
    bits, decided = link(96, 60.0)
    assert np.any(bits != decided, axis=(1, 2, 3)).sum() <= 1
