"""SNRs and gains at a target error rate, their tables, and the search for a target."""

import contextlib
import csv
import io
import json
import tempfile
from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs.cli import main
from sionna_otfs.report.tables import GainTable, show_results
from sionna_otfs.results.gains import Point, crossing, gain
from sionna_otfs.results.statistics import Sums, Tally, fitted, groups_of, unpacked
from tests.support import DATA, RUNS, longer
from tests.sweep.fakes import FakePool, fake_run
from tests.sweep.latex import LABELS, typeset

TWO = [{"label": "A"}, {"label": "B", "detector": {"kind": "ep"}}]  # a fake pool gives both the same errors


def tally(rates, weight=1.0):
    sums = Sums.of(rates), Sums.of(1.0 * (rates > 0))
    return Tally(rates.size, 0, 0, 0, 0, *sums, max_weight=weight, groups=groups_of(rates, rates > 0))


def exact(rate, snrs):
    """Points that have no chance error to speak of."""
    frames = 10**12
    sums = (Sums(frames * rate(x), frames * rate(x) ** 2 * 1.01, rate(x), frames) for x in snrs)
    return [Point(x, Tally(frames, bit_rate=one, max_weight=1.0), x) for x, one in zip(snrs, sums)]


def qpsk(ebno_db):
    return norm.sf(np.sqrt(2 * 10 ** (ebno_db / 10)))


def qam16(ebno_db):
    x = np.sqrt(0.8 * 10 ** (ebno_db / 10))
    return (3 * norm.sf(x) + 2 * norm.sf(3 * x) - norm.sf(5 * x)) / 4


@pytest.mark.parametrize(("step", "tolerance"), [(0.5, 0.01), (2, 0.11), (4, 0.45)])
def test_on_awgn_the_interval_holds_the_closed_form_however_far_apart_the_points_are(step, tolerance):
    own, other = (crossing(exact(rate, np.arange(0.0, 13, step)), 1e-3, False) for rate in (qpsk, qam16))
    for found, truth in ((own, 6.7895), (other, 10.5224)):
        assert found.interval[0] < truth < found.interval[1] and abs(found.snr_db - truth) < tolerance
        assert any("bends" in note for note in own.notes) == (step > 1)
    assert gain(own, other).value == pytest.approx(3.733, abs=0.04)


def faded(seed, shift_db, snrs, same_frames, errors):
    """BPSK on flat Rayleigh fading, 64 bits a frame. Each point stops at its own number of frames."""
    points = []
    for snr_db in snrs:
        stream = (seed, 0 if same_frames else int(snr_db))
        power = np.random.default_rng(stream).exponential(size=4096) * 10 ** ((snr_db + shift_db) / 10)
        rates = np.random.default_rng([*stream, int(10 * shift_db), 1]).binomial(64, norm.sf(np.sqrt(2 * power))) / 64
        points.append(Point(snr_db, tally(rates[: 1 + np.searchsorted(np.cumsum(rates > 0), errors)]), stream))
    return crossing(points, 1e-2, False)


@pytest.mark.parametrize(("shift_db", "same_frames", "narrower"), [(0.5, False, 0.5), (5, False, 1.01), (5, True, 0.9)])
def test_the_interval_of_a_gain_covers_it(shift_db, same_frames, narrower):
    pairs = [
        [faded(seed, x, np.arange(8, 21, 4) - 4 * (x > 4), same_frames, 100) for x in (shift_db, 0)]
        for seed in range(200)
    ]
    paired, unpaired = (np.array([gain(*pair, flag)[1:3] for pair in pairs]) for flag in (True, False))
    assert np.mean((paired[:, 0] < shift_db) & (shift_db < paired[:, 1])) >= 0.9
    assert np.mean([low < 13.85 < high for low, high in (other.interval for _, other in pairs)]) >= 0.9
    assert np.median(np.diff(paired) / np.diff(unpaired)) <= narrower


def test_curves_that_share_a_stream_but_no_channel_are_seldom_paired():
    def unrelated(seed):
        other = faded(seed + 1000, 0, (8, 20), False, 100)
        renamed = {(seed, snr_db): x for (_, snr_db), x in other.deviations.items()}
        return gain(faded(seed, 0, (8, 20), False, 100), other._replace(deviations=renamed)).pairing

    found = [unrelated(seed) for seed in range(60)]
    assert found.count("paired") <= 8 and set(found) <= {
        "paired",
        "unpaired: the errors of the two curves show no correlation",
    }


@given(st.lists(st.integers(1, 150), min_size=1, max_size=5), st.sampled_from([1, 150, 400]))
def test_groups_do_not_depend_on_the_batches(sizes, num_points):
    rates = np.random.default_rng(0).integers(0, 9, sum(sizes)) / 8
    parts = map(tally, np.split(rates, np.cumsum(sizes)[:-1]))
    found = unpacked(sum((replace(x, groups=fitted(x.groups, num_points)) for x in parts), Tally()).groups)
    count = {1: 64, 150: 32, 400: 16}[num_points]
    assert found[0].tolist() == [rates[group::count].sum() for group in range(count)]


@pytest.mark.parametrize("num_points", [100, 200, 400, 401])
def test_a_curve_takes_under_100_kb(num_points, rng):
    assert num_points * len(fitted(groups_of(*rng.random((2, 1000))), num_points)) < 100_000


@pytest.mark.parametrize(
    ("snr_db", "note"),
    [([0, 5], "still over the target at 5 dB"), ([25, 26], "already under"), ([0, 90], "no errors at 90 dB")],
)
def test_nothing_is_extrapolated(snr_db, note):
    curves = [{"label": "A", "sweep": {"snr_db": snr_db}}, {"label": "B", "sweep": {"snr_db": [10, 20]}}]
    short, whole = fake_run({"sweep": {"max_frames": 3000}, "curve": curves}).gains("A")
    assert short["snr_db"] is short["snr_db_low"] is whole["gain_db"] is None and note in short["note"]
    assert whole["snr_db_low"] < 10 * np.log10(55) < whole["snr_db_high"] and "no gain" in whole["note"]


@pytest.mark.parametrize(
    ("own", "note"),
    [
        ({}, ""),
        ({"batch_size": 32}, "different random streams"),
        ({"snr_db": [11, 16, 21]}, "different random streams"),
    ],
)
def test_only_curves_with_the_same_frames_are_paired(own, note):
    results = fake_run({"sweep": {"snr_db": [10, 15, 20]}, "curve": [TWO[0], TWO[1] | {"sweep": own}]})
    base, row = results.gains("A")
    assert bool(row["paired"]) == (not own) and note in row["note"] and base["gain_db"] == 0
    assert not results.gains("A", paired=False)[1]["paired"]


def test_each_value_of_the_x_axis_has_its_own_gain_and_a_bler_its_own_snr():
    sweep = {"snr_db": [5, 10, 15], "over": "channel.speed_kmh", "values": [50, 5]}
    rows = fake_run({"sweep": sweep, "curve": TWO}).gains("B", bler=0.05)
    assert [(row["curve"], row["channel.speed_kmh"]) for row in rows] == [("A", 5), ("A", 50), ("B", 5), ("B", 50)]
    assert all(row["snr_db_low"] < 10 * np.log10(20) < row["snr_db_high"] and row["gain_db"] == 0 for row in rows)


@pytest.mark.parametrize("run", [*RUNS, DATA / "plugin-baf8d98"], ids=lambda run: run.name)
def test_a_released_record_gives_a_table(run, capsys):
    rows = so.load_results(run).rows()
    target = np.sqrt(rows[0]["ber"] * rows[1]["ber"])
    assert main(["table", str(run), "--ber", str(min(target, 0.9)), "--against", rows[0]["curve"]]) == 0
    first, *others = so.load_results(run).gains(rows[0]["curve"], min(target, 0.9))
    if run.name in ("ep", "plugin", "plugin-baf8d98"):
        assert first["snr_db"] == pytest.approx((rows[0]["snr_db"] + rows[1]["snr_db"]) / 2)
        assert f"{first['snr_db']:.2f}" in capsys.readouterr().out
    assert not any(row["paired"] for row in others)


@pytest.mark.filterwarnings("ignore:Curve")
def test_a_point_that_was_begun_without_groups_gets_none(tmp_path):
    run = DATA / "runs-0.1" / "ep"
    (tmp_path / "results.json").write_text((run / "results.json").read_text())
    (system,) = fake_run(longer(run), tmp_path).curves[0].systems
    assert {(point.tally.frames, point.tally.groups) for point in system.points} == {(80, "")}


def test_the_table_in_each_format(tmp_path, capsys):
    curves = [{"label": label, "channel": {"speed_kmh": number}} for number, label in enumerate(LABELS)]
    curves[-1]["sweep"] = {"snr_db": 0}
    results = fake_run({"sweep": {"snr_db": [10, 20]}, "curve": curves}, tmp_path)
    for name in ("gains.csv", "gains.md", "gains.tex"):
        assert main(["table", str(tmp_path), "--against", LABELS[0], "--out", str(tmp_path / name)]) == 0
    rows, expected = list(csv.DictReader(io.StringIO((tmp_path / "gains.csv").read_text()))), results.gains(LABELS[0])
    for name in (quantity + end for quantity in ("snr_db", "gain_db") for end in ("", "_low", "_high")):
        assert float(rows[1][name]) == pytest.approx(expected[1][name]) and rows[-1][name] == ""
    assert "still over the target" in capsys.readouterr().out
    lines = (tmp_path / "gains.md").read_text().splitlines()[2:]
    assert {line.replace(r"\|", "").count("|") for line in lines} == {8} and r"50% \& \$x\_1" in lines[2]
    text = (tmp_path / "gains.tex").read_text()
    assert r"50\% \& \$x\_1" in text and f"${expected[1]['snr_db']:.2f}$" in text
    noted = GainTable([expected[1] | {"note": "unpaired: no groups; add a point"}], LABELS[0], ("ber", 1e-3)).latex()
    assert "add a point" in noted and "paired" not in noted.lower()
    typeset(tmp_path / "gains.tex", "booktabs")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--against", "DeIM EP"], "Did you mean 'DeIM, EP'"),
        (["--ber", "3"], "between 0 and 1"),
        (["--bler", "nan"], "between 0 and 1"),
        (["--out", "gains.xlsx"], "must end in"),
        (["--out", "results.csv"], "table of a run"),
    ],
)
def test_a_bad_request_for_a_table_is_refused(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fake_run({"sweep": {"snr_db": 0}}, tmp_path)
    assert main(["table", ".", *arguments]) == 2 and message in capsys.readouterr().err


def test_damaged_groups_are_refused(tmp_path):
    record = json.loads(fake_run({"sweep": {"snr_db": 0}}).to_json())
    record["curves"][0]["systems"][0]["points"][0]["whole"]["groups"] = "AAAA"
    (tmp_path / "results.json").write_text(json.dumps(record))
    with pytest.raises(so.ScenarioError, match="not a record"):
        so.load_results(tmp_path)


def test_a_table_marks_the_raw_counts_of_importance_sampling():
    for weight in (1.0, 10.0):
        show_results(text := io.StringIO(), fake_run({"sweep": {"snr_db": 0}}, None, FakePool(max_weight=weight)))
        assert ("128*" in text.getvalue()) == ("* Raw counts" in text.getvalue()) == (weight > 1)


@pytest.mark.parametrize(("target", "truth"), [({"find_ber": 1e-3}, 17.4), ({"find_bler": 0.05}, 13.0)])
def test_a_search_spends_its_frames_around_the_target(target, truth):
    sweep = {"snr_db": "0:2:40", "target_frame_errors": 400, "max_frames": 10**5, "batch_size": 256}
    results = fake_run({"sweep": sweep | target})
    (found,), rows = results.gains(**{key[5:]: rate for key, rate in target.items()}), results.rows()
    around = [row for row in rows if abs(row["snr_db"] - found["snr_db"]) < 2]
    assert found["snr_db_low"] < truth < found["snr_db_high"] and rows[-1]["snr_db"] < truth + 4
    assert [row["stopped_by"] for row in around] == ["target_frame_errors"] * 2
    assert sum(row["frames"] for row in around) > 0.8 * sum(row["frames"] for row in rows)


@settings(max_examples=6, phases=[Phase.generate])
@given(
    st.floats(0.05, 0.5), st.integers(20, 150), st.lists(st.tuples(st.integers(1, 4), st.integers(0, 20)), max_size=3)
)
@pytest.mark.filterwarnings("ignore:Curve")
def test_a_search_does_not_depend_on_workers_and_interruptions(target, most, interruptions):
    sweep = {"snr_db": "0:3:18", "find_bler": target, "batch_size": 16, "max_frames": most, "target_frame_errors": 25}
    with tempfile.TemporaryDirectory() as out:
        for size, patience in interruptions:
            with contextlib.suppress(KeyboardInterrupt):
                fake_run({"sweep": sweep}, out, FakePool(size, patience, patience))
        assert fake_run({"sweep": sweep}, out, FakePool(3, most)).rows() == fake_run({"sweep": sweep}).rows()
        fake_run({"sweep": sweep}, out, pool := FakePool())
        assert pool.tasks == []
        del sweep["find_bler"]
        assert fake_run({"sweep": sweep}, out).rows() == fake_run({"sweep": sweep}).rows()


def test_a_search_that_fails_says_so():
    with pytest.warns(UserWarning, match="has not found sweep.find_ber: still over the target at 4 dB"):
        fake_run({"sweep": {"snr_db": [0, 4], "find_ber": 1e-4}})
    with pytest.raises(so.ScenarioError, match=r"Remove sweep\.target_ber"):
        so.load_scenario({"sweep": {"find_ber": 1e-4, "target_ber": 1e-5}})


def test_same_frames_gives_every_snr_the_same_random_numbers_and_is_part_of_the_system(tmp_path):
    def coins(batch_size, snr_db):
        bits = tf.zeros([batch_size, 80])
        return bits, bits + tf.cast(config.tf_rng.uniform([batch_size, 80]) < 0.25, tf.float32)

    for same in (True, False):
        rows = so.run_sweep({"a": coins}, [1, 2, 3], same_frames=same, workers=0, progress=False).rows()
        assert len({row["bit_errors"] for row in rows}) == (1 if same else 3)
    fake_run({"sweep": {"snr_db": 0}}, tmp_path)
    with pytest.raises(so.ScenarioError, match=r"sweep\.same_frames was False and is now True"):
        fake_run({"sweep": {"snr_db": 0, "same_frames": True}}, tmp_path)
