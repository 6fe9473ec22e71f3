import csv
import errno
import os
import shutil
import tomllib

import numpy as np
import pytest
from scipy.stats import norm
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.core.state import reset_generator
from sionna_otfs.results import folder
from sionna_otfs.sweep import batches
from tests.support import DATA
from tests.sweep.fakes import FakePool, faked
from tests.sweep.plugins import Late, OneTap


def run(flat, out=None, curve=None, **changes):
    content = tomllib.loads(flat.read_text()) | ({"curve": curve} if curve else {})
    for table, values in changes.items():
        content[table] = content.get(table, {}) | values if isinstance(values, dict) else values
    return so.run_scenario(content, out, workers=0, progress=False)


@pytest.fixture
def fake_workers():
    with faked():
        yield


def test_counts_on_awgn_with_index_and_symbol_bits_apart():
    scenario = {
        "grid": {"num_delay_bins": 8, "num_doppler_bins": 4},
        "channel": {"kind": "AWGN"},
        "detector": {"kind": "mine"},
        "sweep": {"snr_db": [3, 30], "relative_precision": 0.02, "max_frames": 5000},
        "curve": [{"scheme": {"kind": "none"}}, {"label": "IM"}],
    }
    plain, silent, indexed, _ = so.run_scenario(scenario, workers=0, detectors={"mine": OneTap}).rows()
    assert plain["ber"] == pytest.approx(norm.sf(10**0.15), rel=0.04)  # twice its 2% interval
    assert (plain["stopped_by"], plain["index_bit_errors"], plain["ber"]) == (
        "relative_precision",
        0,
        plain["bit_errors"] / (64 * plain["frames"]),
    )
    assert (silent["frames"], silent["bit_errors"], silent["upper_bound"]) == (5000, 0, True)
    assert silent["ber"] == silent["bler"] == 0 and silent["ber_high"] == pytest.approx(3 / 5000, rel=0.01)
    assert 0 < indexed["index_bit_errors"] < indexed["symbol_bit_errors"]
    assert indexed["ber"] == pytest.approx((2 * indexed["index_ber"] + 8 * indexed["symbol_ber"]) / 10)


def test_curves_see_the_same_frames_and_any_setting_can_be_the_axis(flat):
    results = run(flat, sweep={"over": "detector.sign", "values": [1, -1], "snr_db": 5, "max_frames": 100})
    flipped, straight = results.rows()
    assert (flipped["detector.sign"], flipped["bit_errors"] + straight["bit_errors"]) == (-1, 100 * 20)
    assert so.plot_results(results).axes[0].get_xlabel() == "detector.sign"


def test_streams_of_neighbouring_seeds_batches_and_points_do_not_overlap():
    draws = []
    for key in [(1, 4.0, 0), (2, 4.0, 0), (1, 4.0, 1), (1, 4.5, 0)]:
        reset_generator(*key)
        draws.append(config.tf_rng.uniform_full_int([1000], "uint64").numpy())
    assert np.unique(draws).size == 4000


@pytest.mark.usefixtures("fake_workers")
def test_a_result_extends_to_what_a_fresh_run_gives(flat, tmp_path, monkeypatch):
    run(flat, tmp_path / "out", sweep={"max_frames": 40, "snr_db": [15]})
    curves = [{"label": "renamed"}, {"label": "new", "scheme": {"kind": "doppler"}}]
    extended = run(flat, tmp_path / "out", curves)
    assert extended.rows() == run(flat, None, curves).rows() == so.load_results(tmp_path / "out").rows()
    monkeypatch.setattr(FakePool, "submit", None)  # from here on nothing may be simulated
    assert (
        run(flat, tmp_path / "out", curves[1:], sweep={"max_frames": 8}).rows()
        == extended.rows()[2:] + extended.rows()[:2]
    )


@pytest.mark.usefixtures("fake_workers")
def test_another_system_or_a_second_run_is_refused_and_nothing_is_lost(flat, tmp_path):
    run(flat, tmp_path / "out", sweep={"max_frames": 16})
    before = (tmp_path / "out" / "results.json").read_bytes()
    for changes, message in [
        ({"channel": {"speed_kmh": 5}}, "channel.speed_kmh was 0.0 and is now 5.0"),
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"detector": {"kind": "ep"}}, "detector.kind was 'one_tap' and is now 'ep'"),
        ({"sweep": {"snr": "ebno"}}, "sweep.snr was 'symbol'"),
    ]:
        with pytest.raises(so.ScenarioError, match=message):
            run(flat, tmp_path / "out", **changes)
    with folder.locked(tmp_path / "out"), pytest.raises(so.ScenarioError, match="Another run"):
        run(flat, tmp_path / "out")
    assert (tmp_path / "out" / "results.json").read_bytes() == before
    (tmp_path / "out" / "results.json").write_bytes(before[:99])
    with pytest.raises(so.ScenarioError, match="not a record of results"):
        run(flat, tmp_path / "out")


@pytest.mark.usefixtures("fake_workers")
def test_a_full_disk_keeps_the_last_good_state(flat, tmp_path, monkeypatch):
    before = run(flat, tmp_path / "out", sweep={"max_frames": 32}).rows()
    calls = iter(range(2))

    def filling(descriptor):
        if next(calls, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(so.ScenarioError, match="No space left"):
        patch.setattr(os, "fsync", filling)
        run(flat, tmp_path / "out")
    assert [row["bit_errors"] for row in so.load_results(tmp_path / "out").rows()] == [
        row["bit_errors"] for row in before
    ]
    assert not list((tmp_path / "out").glob("*part*"))


def test_few_frames_under_importance_sampling_earn_a_warning(flat):
    with pytest.warns(UserWarning, match="few frames"):
        run(flat, sweep={"importance_sampling": True, "max_frames": 8, "snr_db": 30})


def test_a_users_channel_that_leaves_the_taps_stops_the_run():
    scenario = {"channel": {"kind": "late", "delay_s": 1.0}, "detector": {"kind": "mine"}}
    with pytest.raises(so.ScenarioError, match="not finite"):
        so.run_scenario(scenario, workers=0, detectors={"mine": OneTap}, channels={"late": Late})


def test_labels_stay_text(flat, tmp_path):
    labels = ["=SUM(A1)", "_cost $5 and $\\oops"]
    with faked(plots=True):
        results = run(
            flat,
            tmp_path / "out",
            [{"label": label} for label in labels],
            sweep={"max_frames": 32, "snr_db": [5, 90]},
        )
    with (tmp_path / "out" / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["curve"] for row in rows[::2]] == ["'=SUM(A1)", labels[1]]
    assert list(rows[0])[:8] == [
        "curve",
        "snr_db",
        "ber",
        "ber_low",
        "ber_high",
        "frames",
        "frame_errors",
        "bit_errors",
    ]
    figure = so.plot_results(results)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        *labels,
        "Uncertain by over a factor of 3",
        "No errors (the table has the bound)",
    ]
    assert figure.axes[0].get_xlabel() == "1/N0 (dB)"
    assert (tmp_path / "out" / "ber.pdf").read_bytes().startswith(b"%PDF")


def test_results_of_the_first_release_open_overlay_and_resume(tmp_path, capsys, monkeypatch):
    shutil.copytree(DATA / "results-0.1", tmp_path / "old")
    expected = (tmp_path / "old" / "results.csv").read_text()
    lines = so.load_results(tmp_path / "old").to_csv().splitlines()
    assert [line.rpartition(",")[0] for line in lines] == expected.splitlines()  # the last column is younger
    assert main(["plot", str(tmp_path / "old"), str(tmp_path / "old"), "--out", str(tmp_path / "both.svg")]) == 0
    assert "(run 2)" in (tmp_path / "both.svg").read_text()
    monkeypatch.setattr(batches, "simulate", None)
    with pytest.warns(UserWarning, match=r"results\.csv as results-old\.csv"):
        so.run_scenario(DATA / "example-scenario.toml", tmp_path / "old", workers=0)
    assert (tmp_path / "old" / "results.csv").read_text().splitlines() == lines


def test_every_kind_in_a_scenario_builds_the_link_that_it_describes(tmp_path):
    (tmp_path / "paths.csv").write_text("gain,delay_us,doppler_hz\n2,1,50\n")
    fixed = {
        "kind": "fixed",
        "gain_real": [1, 0],
        "gain_imag": [0, 1],
        "delays_samples": [0, 2],
        "doppler_hz": [0, 9],
    }
    pilot, ofdm = {"pilot": {"kind": "embedded", "power_db": 20}}, {"waveform": {"kind": "ofdm"}}
    cases = [
        (
            {"channel": {"kind": "EVA", "speed_kmh": 36}},
            lambda link: (link.channel.num_paths, link.channel.speed) == (9, 10),
        ),
        ({"channel": {"kind": "CDL-B", "delay_spread_ns": 1000}}, lambda link: link.num_taps == 10),
        ({"channel": fixed}, lambda link: link.channel.gain.tolist() == [[1, 1j]]),
        (
            {"channel": {"kind": "file", "file": str(tmp_path / "paths.csv"), "normalize": True}},
            lambda link: link.channel.gain == 1,
        ),
        (
            {"channel": {"num_paths": 2, "power_profile_db": [0, -10]}},
            lambda link: np.allclose(link.channel.powers * 11, [10, 1]),
        ),
        ({"detector": {"max_edges": 7, "activity_rule": "sum"}}, lambda link: link.detector.max_edges == 7),
        (
            {"detector": {"kind": "MMSE-ML"}, "csi": {"kind": "bounded", "epsilon": 0.2}},
            lambda link: link.csi.epsilon == 0.2,
        ),
        (
            {"detector": {"kind": "ep"}, "code": {"kind": "ldpc", "num_outer_iter": 2}},
            lambda link: link.num_outer_iter == 2,
        ),
        (
            pilot | {"csi": {"kind": "threshold", "threshold": 2}},
            lambda link: (link.csi.threshold, link.scheme.pilot_energy) == (2, 100),
        ),
        (
            pilot | {"csi": {"kind": "smoothed", "num_refinements": 1}},
            lambda link: round(link.csi.max_doppler) == 1112,
        ),
        (
            {"antennas": {"num_tx": 2, "num_rx": 2, "num_users": 2}, "code": {"kind": "ldpc"}},
            lambda link: (link.sizes()["num_codewords"], link.sizes()["num_info_bits"]) == (2, 640),
        ),
        (ofdm | {"csi": {"kind": "ls"}}, lambda link: link.pilot_symbols.tolist() == [0, 4, 8, 11, 15]),
    ]
    for content, holds in cases:
        system = so.load_scenario(content).curves[0].systems[None]
        link, sizes = system.build(), system.sizes()
        assert holds(link) and link.sizes() == sizes, content
        assert (link.num_info_bits, link.spectral_efficiency) == (
            sizes["num_info_bits"],
            sizes["spectral_efficiency"],
        )


def test_scenario_defaults_are_the_detectors_own():
    for kind, cls in {"ep": so.EPDetector, "mljsapd": so.MLJSAPD, "lmmse": so.LMMSEDetector}.items():
        system = so.load_scenario({"detector": {"kind": kind}}).curves[0].systems[None]
        assert system.options("detector").items() <= cls(system.scheme).get_config().items()


def test_a_bound_curve_is_the_union_bound():
    scenario = so.load_scenario(
        {
            "grid": {"num_delay_bins": 4, "num_doppler_bins": 4},
            "detector": {"kind": "union_bound"},
            "sweep": {"snr_db": 12, "snr": "ebno", "relative_precision": 0.05},
        }
    )
    (row,) = so.run_scenario(scenario, workers=0).rows()
    system = scenario.curves[0].systems[None]
    direct = so.union_bound(system.scheme, system.channel.build(system), 12, snr="ebno", num_channels=2000)
    assert direct.ber_low < row["ber_high"] and row["ber_low"] < direct.ber_high < 1.3 * direct.ber_low
