import pytest

FLAT = """
title = "Flat"
[grid]
num_delay_bins = 8
num_doppler_bins = 4
[channel]
num_paths = 1
max_delay_samples = 0
precursor = 0
speed_kmh = 0
[detector]
kind = "one_tap"
[sweep]
snr_db = [5, 15]
batch_size = 16
target_frame_errors = 400
max_frames = 3000
"""


@pytest.fixture
def flat(tmp_path, monkeypatch, request):
    """A quick scenario file, whose detector comes from an installed package's entry point."""
    package = tmp_path / "site" / "mine-1.0.dist-info"
    package.mkdir(parents=True)
    (package / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[sionna_otfs.detectors]\none_tap = tests.sweep.plugins:OneTap\n")
    monkeypatch.syspath_prepend(package.parent)
    monkeypatch.setenv("PYTHONPATH", f"{package.parent}:{request.config.rootpath}")
    (tmp_path / "flat.toml").write_text(FLAT)
    return tmp_path / "flat.toml"
