"""EP's error rates and LLRs against its references."""

from functools import partial

import numpy as np
import pytest
from sionna.phy import config

import sionna_otfs as so
from sionna_otfs.detection import chunked
from tests.paired import ALLOWED, compare
from tests.support import (
    PAPER,
    array_frames,
    assert_llrs_predict_errors,
    complex_normal,
    error_rates,
    frames,
    random_paths,
    standard_error,
)


@pytest.mark.parametrize(
    ("waveform", "antennas", "snr_db"), [(so.AFDM(max_doppler=1112.0), (1, 1), 6.0), (so.OTFS(), (2, 2), 3.0)]
)
def test_llrs_are_calibrated_on_afdm_and_between_arrays(waveform, antennas, snr_db):
    scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8, waveform=waveform))
    sent = array_frames(scheme, 1024 // antennas[0], snr_db, *antennas)
    assert_llrs_predict_errors(sent.bits, so.EPDetector(scheme, solver="cg")(sent.y, sent.h, no=sent.no), slack=0.2)


def test_ep_lies_between_the_genie_and_mljsapd():
    scheme = so.IndexModulation(so.DelayDopplerGrid(32, 8), num_active=3)
    sent = frames(scheme, 300, 0.06)
    genie = error_rates(sent.bits, so.GenieDetector(scheme)(sent.y, sent.h, no=0.06, x=sent.x))
    ep, paper = (
        error_rates(sent.bits, cls(scheme, hard_out=True)(sent.y, sent.h, no=0.06))
        for cls in (partial(so.EPDetector, solver="cg"), so.MLJSAPD)
    )
    for better, worse in ((genie, ep), (ep, paper)):
        assert np.mean(worse - better) > 3 * standard_error(worse - better)


def test_no_error_floor_at_fifty_decibels(rng):
    scheme = so.IndexModulation(PAPER, num_active=3)
    detector, count = so.EPDetector(scheme), 48
    gain = complex_normal(rng, count, 1) * [1, -1]
    gain /= np.abs(gain)
    cancelling = so.FixedPaths(
        gain, np.tile([1.0, 1.1], (count, 1)) / PAPER.bandwidth, np.tile([1000, 1010], (count, 1))
    )
    for model in (random_paths(PAPER, speed_kmh=1000), random_paths(PAPER, 20), cancelling):
        sent = frames(scheme, count, 1e-5, model)
        assert not error_rates(sent.bits, detector(sent.y, sent.h, no=1e-5)).any()


@pytest.mark.parametrize(
    ("frame_format", "kind", "modulation", "cells"),
    [
        ("frame_cp", "none", "256qam", [(300, 30), (300, 42), (1000, 60)]),
        ("zero_padding", "doppler", "64qam", [(0, 10), (1000, 20), (300, 30)]),
    ],
)
def test_ep_and_lmmse_are_as_good_as_their_dense_references(frame_format, kind, modulation, cells):
    grid = so.DelayDopplerGrid(16, 4, frame_format=frame_format)
    scheme = so.IndexModulation(grid, kind, num_active=3, modulation=modulation)
    detectors = {"ep": so.EPDetector(scheme), "lmmse": so.LMMSEDetector(scheme)}
    for cell in cells:
        for name, pair in compare(detectors, *cell, count=40).items():
            assert pair.is_within(*ALLOWED[name]), (name, cell)


def test_the_higher_noise_floor_protects_the_banded_solver_with_more_streams_than_antennas(monkeypatch):
    scheme = so.IndexModulation(so.DelayDopplerGrid(16, 4), "none")
    config.seed = 1
    sent = array_frames(scheme, 64, 60.0, 3, 2)

    def ber():
        return error_rates(sent.bits, so.EPDetector(scheme, solver="banded")(sent.y, sent.h, no=sent.no)).mean()

    protected = ber()
    monkeypatch.setattr(chunked, "_OVERLOADED_FLOOR", 1)
    assert ber() > 10 * max(protected, 1 / np.size(sent.bits))
