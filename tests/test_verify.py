"""`sionna-otfs verify` tells agreement from disagreement, and both from too few frames."""

import math

import pytest

import sionna_otfs as so
from sionna_otfs import verify
from sionna_otfs.cli import main
from sionna_otfs.results.gains import Point, ratio
from sionna_otfs.results.statistics import Interval, Moments, Sums, Tally, groups_of
from sionna_otfs.verify import AGREE, DISAGREE, UNDECIDED, verdict
from tests.sweep import fakes
from tests.sweep.fakes import FakePool

CUT = """
grid = {num_delay_bins = 16, num_doppler_bins = 8}
channel = {max_delay_samples = 2, precursor = 0, fractional_delay = false}
scheme = {kind = "none", modulation = "64qam"}
detector = {kind = "ep", num_iter = 1, solver = "dense"}
sweep = {snr_db = 30, batch_size = 128}
"""


def test_ep_that_is_cut_to_one_iteration_fails_on_64_qam(tmp_path, capsys):
    (tmp_path / "cut.toml").write_text(CUT)
    options = ["--units", "32", "--frames", "384", "--workers", "0", "--quiet"]
    assert main(["verify", str(tmp_path / "cut.toml"), *options]) == 1
    detector, sampling, prediction, slope, summary = capsys.readouterr().out.splitlines()
    assert "dense reference: DISAGREE" in detector and "shrunk from 16 x 8 to 8 x 4" in detector
    assert "not judged" in sampling and "errors: agree" in prediction
    assert "only one SNR" in slope and summary == "Checks: 1 agree, 1 disagree, 2 not judged."


def faked_verify(tmp_path, sweep, *options):
    """The exit code, and the SNRs of the dense reference. All curves get the same errors, as their LLRs predict."""
    (tmp_path / "mine.toml").write_text(f'detector.kind = "ep"\nsweep = {{snr_db = "0:2:38", {sweep}}}')
    pool = FakePool(metrics={verify.Predicted.name: Moments((64.0, 64.0), (64.0,) * 4)})
    with fakes.faked(pool):
        code = main(["verify", str(tmp_path / "mine.toml"), "--quiet", *options])
    return code, {task.snr_db for task in pool.tasks if "dense" in task.label and task.frames}


def test_a_ber_that_rises_fails_and_a_shrunk_frame_is_no_plain_agreement(tmp_path, capsys):
    with fakes.rising():
        assert faked_verify(tmp_path, "batch_size = 256") == (1, {0, 12, 26, 38})
    detector, _, _, slope, summary = capsys.readouterr().out.splitlines()
    assert "DISAGREE; at 38 dB" in slope and "1 agree only on a smaller frame" in summary
    assert "128 of its 1,024 units" in detector and "does not show" in detector


@pytest.mark.parametrize(
    ("target", "options", "snr_db", "word"),
    [
        ("find_ber = 7e-3", [], {8, 10, 38}, "agree"),  # the fake's BER is 0.055 times its BLER of 10^(-SNR / 10)
        ("target_bler = 0.3", [], {4, 6, 38}, "agree"),
        ("target_ber = 7e-3", ["--snr-db", "3"], {3}, "agree"),
        ("target_ber = 1e-9", ["--frames", "256"], None, "need more frames; no BER near the target of 1e-09"),
    ],
)
def test_the_checks_are_made_around_a_target(target, options, snr_db, word, tmp_path, capsys):
    code, found = faked_verify(tmp_path, f"batch_size = 256, {target}", *options)
    assert code == 0 and (snr_db is None or found == snr_db)
    assert f"dense reference: {word}" in capsys.readouterr().out


def point(rng, frames, factor, stream):
    rates = factor * rng.exponential(0.02, frames) * (rng.random(frames) < 0.2)
    sums = Sums.of(rates), Sums.of(1.0 * (rates > 0))
    return Point(0.0, Tally(frames, 0, 0, 0, 0, *sums, max_weight=1.0, groups=groups_of(rates, rates > 0)), stream)


@pytest.mark.parametrize(
    ("frames", "factor", "expected"),
    [(1000, 1, AGREE), (1000, 2.5, DISAGREE), (1000, 0.4, DISAGREE), (20, 1, UNDECIDED)],
)
def test_the_verdict_on_two_independent_estimates(frames, factor, expected, rng):
    def one():
        ratios = {snr: ratio(point(rng, frames, factor, 1), point(rng, frames, 1, 2)) for snr in (0, 5, 10)}
        return verdict(ratios, "it", 1.1).word

    words = [one() for _ in range(30)]
    assert words.count(expected) >= 28 and (factor != 1 or DISAGREE not in words)


def test_agreement_at_one_snr_does_not_hide_a_likely_disagreement_at_another():
    close, unknown = Interval(1.0, 0.9, 1.1), Interval(1.0, 0.0, math.inf)
    assert verdict({0: close, 9: unknown}, "it", 1.25) == (
        AGREE,
        "it is 1 (0.9 to 1.1) at 0 dB; too few errors at 9 dB",
    )
    assert verdict({0: close, 9: Interval(3.0, 1.3, 7.0)}, "it", 1.25).word == UNDECIDED
    assert verdict({0: close}, "it", 1.25, others=[("BLER", {0: Interval(9.0, 6.0, math.inf)})]).word == DISAGREE
    assert verdict({0: Interval(0.3, 0.2, 0.4)}, "it", 1.25, is_two_sided=False).word == AGREE


def plan_of(tables):
    (plan,) = verify.plans(so.load_scenario(tables), None, None, None, None, verify.MOST_UNITS)
    return {role: curve.systems[None] for role, curve in plan.runs.items()}


@pytest.mark.parametrize(
    ("tables", "shape"),
    [
        ({}, (32, 4)),
        ({"antennas": {"num_tx": 2, "num_rx": 2}}, (16, 4)),
        (
            {"scheme": {"subframe_doppler_bins": 16}, "pilot": {"kind": "embedded"}, "csi": {"kind": "threshold"}},
            (32, 16),
        ),
        ({"grid": {"num_delay_bins": 61, "num_doppler_bins": 7}, "scheme": {"kind": "none"}}, (32, 4)),
        ({"grid": {"num_delay_bins": 8, "num_doppler_bins": 4}}, (8, 4)),
    ],
)
def test_a_frame_is_shrunk_as_far_as_its_settings_allow(tables, shape):
    runs = plan_of(tables | {"detector": {"kind": "lmmse"}})
    assert runs["own"].grid == runs["dense"].grid and runs["own"].grid.shape[::-1] == shape
    assert runs["dense"].settings["detector"] == {"kind": "lmmse", "solver": "textbook"}


def test_both_ways_of_sampling_meet_the_same_kind_of_channel_and_other_frames():
    runs = plan_of({"channel": {"kind": "tdl-a"}, "waveform": {"kind": "ofdm"}, "sweep": {"importance_sampling": True}})
    assert runs.keys() == {"plain", "weighted"} and all(one.span.is_gaussian for one in runs.values())
    links = [(one.settings["link"]["importance_sampling"], one.settings["link"]["seed"]) for one in runs.values()]
    assert links == [(False, 1), (True, 2)]


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--curve", "x"], "no curve 'x'"), (["--value", "3"], "no sweep.over"), (["--frames", "0"], "1 or more")],
)
def test_bad_options_are_refused(options, message, capsys):
    assert main(["verify", "quickstart", *options]) == 2 and message in capsys.readouterr().err


def test_a_bound_is_not_judged(tmp_path, capsys):
    (tmp_path / "bound.toml").write_text('detector.kind = "union_bound"')
    assert main(["verify", str(tmp_path / "bound.toml")]) == 0 and "no frames" in capsys.readouterr().out
