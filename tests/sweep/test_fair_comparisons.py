"""No curve wins by sending more energy or by taking more band, in a new record or in an old one."""

import json

import numpy as np
import pytest

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.sweep.own.models import model_scenario
from tests.support import DATA
from tests.sweep.fakes import FakePool, fake_run

SMALL = {"grid": {"num_delay_bins": 32, "num_doppler_bins": 4}, "detector": {"kind": "ep"}}
SWEEP = {"snr_db": [10, 20], "max_frames": 512}
THREEFOLD = 20 * np.log10(3)


def codebooks(folder, **sweep):
    """A fake pool gives all curves the same errors at the same SNR, though the last sends nine times the energy."""
    curves = []
    for label, scale, detector in (("own", 1, "ep"), ("linear", 1, "lmmse"), ("loud", 3, "ep")):
        np.save(file := folder / f"{scale}.npy", scale * np.eye(4))
        scheme = {"kind": "codebook", "file": str(file), "along": "delay"}
        curves.append({"label": label, "scheme": scheme, "detector": {"kind": detector}})
    return SMALL | {"sweep": SWEEP | sweep, "curve": curves}


def as_released(folder):
    """Take from a record what earlier releases did not store."""
    record = json.loads((folder / "results.json").read_text())
    del record["chose_snr"]
    for system in (system for curve in record["curves"] for system in curve["systems"]):
        del system["band_factor"], system["ebno_offset_db"]
    (folder / "results.json").write_text(json.dumps(record))
    return so.load_results(folder)


@pytest.mark.parametrize(
    ("sweep", "gain", "headings"),
    [({}, -THREEFOLD, ["Gain in "]), ({"snr": "symbol"}, 0, ["Gain (dB)", "Gain in "])],
)
def test_more_energy_is_charged_in_every_table_of_gains(sweep, gain, headings, tmp_path, capsys):
    *_, row = fake_run(codebooks(tmp_path, **sweep), tmp_path).gains("own")
    assert (row["gain_db"], row["ebno_gain_db"]) == pytest.approx((gain, -THREEFOLD))
    assert row["ebno_gain_db_low"] < -THREEFOLD < row["ebno_gain_db_high"]
    for out in (tmp_path / f"gains.{suffix}" for suffix in ("md", "tex")):
        assert main(["table", str(tmp_path), "--against", "own", "--out", str(out)]) == 0
        for text in (out.read_text(), capsys.readouterr().out):
            assert "-9.54" in text and text.count("Gain") == len(headings) and all(x in text for x in headings)


def test_a_chosen_snr_has_one_gain_where_the_energies_are_equal(tmp_path, capsys):
    scenario = codebooks(tmp_path, snr="average")
    assert fake_run(scenario, tmp_path).gains("own")[2]["gain_definition"] == "average"
    assert main(["table", str(tmp_path), "--against", "own"]) == 0 and "Eb/N0" not in capsys.readouterr().out


def test_curves_with_different_definitions_are_compared_in_ebno():
    curves = [{"label": snr, "sweep": {"snr": snr}} for snr in ("ebno", "symbol")]
    scenario = SMALL | {"scheme": {"kind": "none"}, "sweep": SWEEP, "curve": curves}
    _, row = fake_run(scenario).gains("ebno")
    assert row["gain_db"] == pytest.approx(10 * np.log10(2 * 128 / 136))  # QPSK, with a prefix of 8


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "tables",
    [
        {"waveform": {"kind": "afdm"}, "pilot": {"kind": "superimposed"}, "csi": {"kind": "smoothed"}},
        {"waveform": {"kind": "zak", "pulse": "gaussian"}, "pilot": {"kind": "embedded", "power_db": 25}},
        {"waveform": {"kind": "ofdm"}, "csi": {"kind": "ls"}, "antennas": {"num_tx": 2, "num_rx": 2}},
        {"waveform": {"kind": "oddm", "rolloff": 0.8}, "sync": {"enabled": True}},
    ],
)
def test_the_costs_in_a_record_are_those_of_the_link(tables, tmp_path):
    curves = [{"label": snr, "sweep": {"snr": snr}} for snr in ("ebno", "symbol", "average")]
    scenario = so.load_scenario(SMALL | tables | {"sweep": SWEEP, "curve": curves})
    links = {curve.label: curve.systems[None].build() for curve in scenario.curves}
    energies = np.array([link.noise_variance(0.0) for link in links.values()])
    own = model_scenario({"own": links["symbol"]}, {}, {"snr_db": 0}, None).curves[0].systems[None]
    for results in (fake_run(scenario, tmp_path), as_released(tmp_path)):
        gains = [row["gain_db"] for row in results.gains("ebno")]
        np.testing.assert_allclose(gains, 10 * np.log10(energies / energies[0]), atol=1e-4)
        efficiency = results.rows()[0]["occupied_spectral_efficiency"]
        assert efficiency == pytest.approx(links["ebno"].occupied_spectral_efficiency)
    assert own.costs() == pytest.approx((links["ebno"].spectral_efficiency / efficiency, -gains[1]))


def test_an_old_record_of_codebooks_gives_no_false_gain_and_a_rerun_gives_the_true_one(tmp_path):
    fake_run(scenario := codebooks(tmp_path), tmp_path)
    _, linear, loud = as_released(tmp_path).gains("own")
    assert linear["gain_db"] == 0 and loud["gain_db"] is None and "run again" in loud["note"]
    assert fake_run(scenario, tmp_path, pool := FakePool()).gains("own")[2]["gain_db"] == pytest.approx(-THREEFOLD)
    assert pool.tasks == []


def test_a_wider_pulse_has_the_lower_throughput():
    curves = [{"label": str(rolloff), "channel": {"rolloff": rolloff}} for rolloff in (0.25, 0.75)]
    sweep = {"snr_db": 90, "max_frames": 64, "metrics": "throughput"}
    rows = fake_run(SMALL | {"scheme": {"kind": "none"}, "sweep": sweep, "curve": curves}).rows()
    for row, band in zip(rows, (1.25, 1.75), strict=True):
        assert row["throughput"] == row["occupied_spectral_efficiency"] == pytest.approx(2 * 128 / 136 / band)


def test_an_old_record_is_charged_for_the_pilot_that_it_sent():
    gains = {row["curve"]: row for row in so.load_results(DATA / "defaults-cef5e96").gains("coded", 1e-2)}
    scheme = so.IndexModulation(so.DelayDopplerGrid(64, 16, frame_format="symbol_cp"), "none", modulation="16qam")
    energy_a_bit = scheme.grid.num_time_samples / (1 - 0.2) / scheme.num_bits  # the pilot had a share of 0.2
    assert gains["superimposed"]["gain_db"] == pytest.approx(10 * np.log10(264 / 512 / energy_a_bit), abs=0.02)
