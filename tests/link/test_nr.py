"""5G's transport block, against Sionna's own."""

import contextlib
import io

import keras
import numpy as np
import pytest
from sionna.phy import config, nr
from sionna.phy.fec.ldpc import LDPC5GEncoder

import sionna_otfs as so
from sionna_otfs.sweep.plugins import Payload
from tests.support import error_rates

COUNTS = {1: 29, 2: 28, 3: 29, 4: 27}
AWGN = {"channel": so.FixedPaths([1], [0], [0]), "snr": "symbol", "precursor": 0}


def receiver_of(code, units):
    scheme = so.IndexModulation(so.DelayDopplerGrid(units, 1, prefix_length=0), "none", modulation=code.modulation)
    return so.Receiver(so.GenieDetector(scheme), code=code)


def test_tables_and_sizes_are_sionnas(rng):
    codes = [so.NRCode(mcs, table) for table, count in COUNTS.items() for mcs in range(count)]
    bits, rates = nr.utils.decode_mcs_index(*np.array([(x.mcs, x.table) for x in codes], "int32").T, is_pusch=False)
    assert [x.modulation for x in codes] == ["qpsk" if size == 2 else f"{2**size}qam" for size in bits.numpy()]
    np.testing.assert_array_equal([x.rate for x in codes], rates)
    compared = 0
    for symbols in np.exp(rng.uniform(np.log(150), np.log(40_000), (12, len(codes)))).astype(int):
        coded = symbols * bits.numpy()
        sizes = nr.utils.calculate_tb_size(bits, rates, num_coded_bits=coded, precision="double")
        for code, count, size, k, _, _, _, lengths in zip(codes, coded, *map(np.asarray, sizes)):
            wanted = count * code.rate
            # Sionna rounds a tie to the even side, and the standard up.
            if k <= 0.95 * lengths[0] and (
                wanted <= 3824 or (wanted - 24) / 2 ** (int(np.log2(wanted - 24)) - 5) % 1 != 0.5
            ):
                assert code.layout(int(count))[:3] == (size, k, lengths[lengths > 0].tolist())
                compared += 1
    assert compared > 1300


@pytest.mark.parametrize(("mcs", "units"), [(5, 120), (20, 3001)])
def test_the_sent_bits_are_those_of_sionnas_encoder(mcs, units, rng):
    code = so.NRCode(mcs)
    receiver = receiver_of(code, units)
    count, size = receiver.scheme.num_bits, code.size(receiver.scheme.num_bits).k
    with contextlib.redirect_stdout(io.StringIO()):
        theirs = nr.TBEncoder(size, count, code.rate, count // units, use_scrambler=False)
    bits = rng.integers(2, size=(2, 1, size)).astype("float32")
    np.testing.assert_array_equal(receiver.encode(bits), theirs(bits)[:, 0])


def test_a_low_rate_repeats_the_whole_circular_buffer_and_gains_from_it(rng):
    code = so.NRCode(0, table=3)
    receiver = receiver_of(code, 1200)
    block = code.layout(2400)
    sent = receiver.encode(rng.integers(2, size=(1, 1, block.size))).numpy().reshape(-1, 2).T.ravel()
    lifting = LDPC5GEncoder(block.k, 5 * block.k).z
    length = 40 * lifting + block.k  # the 50 columns of base graph 2 that are sent, without the filler bits
    np.testing.assert_array_equal(sent[length:], sent[:-length])
    # At Eb/N0 = 5 dB one copy of the buffer would have -0.4 dB, where a block this short fails more often than not.
    config.seed = 1
    link = so.OFDMLink(receiver.scheme.grid, so.FixedPaths([1], [0], [0]), code=code, precursor=0)
    assert 2400 / length > 3.4 and not error_rates(*link(16, 5.0)).any()


def test_index_bits_take_the_code_rate_and_passes_end_with_the_checks():
    tables = {"grid": {"num_delay_bins": 16, "num_doppler_bins": 8}, "channel": {"kind": "awgn"}}
    tables["code"] = {"kind": "nr", "mcs": 12, "num_outer_iter": 2}
    system = so.load_scenario(tables | {"detector": {"solver": "cg"}}).curves[0].systems[None]
    assert (system.scheme.modulation, system.num_bits, system.sizes()["num_codewords"]) == ("16qam", 144, 1)
    assert system.sizes()["num_info_bits"] == 56  # 144 x 434 / 1024 is 61, which the standard rounds down
    config.seed = 1
    bits, decided = system.build()(4, np.array([-10.0, 20, 20, 20]))
    assert (error_rates(bits, decided) > 0).tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"code": {"kind": "nr", "mcs": 28, "table": 2}}, "MCS 28 is not in table 2. Use 0 to 27"),
        ({"code": {"kind": "nr", "mcs": 20}, "scheme": {"modulation": "QPSK"}}, "is for 64qam.* Use '64qam'"),
        ({"code": {"kind": "nr", "mcs": 28}, "grid": {"num_delay_bins": 4, "num_doppler_bins": 4}}, "Use a lower MCS"),
    ],
)
def test_info_refuses_with_the_fix(tables, message):
    with pytest.raises(so.ScenarioError, match=message):
        so.load_scenario(tables)


def test_a_link_refuses_another_modulation():
    with pytest.raises(ValueError, match="is for 64qam, and the modulation is qpsk"):
        so.OFDMLink(so.DelayDopplerGrid(64, 4), code=so.NRCode(20), **AWGN)


def test_a_link_with_all_of_5gs_parts_is_saved_and_reaches_a_worker(tmp_path):
    grid = so.DelayDopplerGrid(16, 4, prefix_length=1, waveform=so.OFDM())
    scheme = so.IndexModulation(grid, "none", pilot=so.CombPilot([1, 2]))
    channel = so.RandomPaths(speed=10.0, max_delay=1 / grid.bandwidth)
    options = {"csi": so.SmoothedEstimator(scheme, channel.max_delay, channel.max_doppler), "code": so.NRCode(2)}
    link = so.Link(scheme, channel, so.EPDetector(scheme), window_offset=2, **options)
    link.save(tmp_path / "link.keras")
    for copy in (keras.models.load_model(tmp_path / "link.keras"), Payload("model", "link", link).open()):
        assert (copy.scheme, copy.code, copy.receiver.window_offset) == (scheme, so.NRCode(2), 2)
