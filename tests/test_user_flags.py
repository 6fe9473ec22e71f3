"""The suite compiles with flags that save time. Here each path is compiled once as a user's process compiles it."""

import os
import subprocess
import sys

from tests.support import ROOT

SCRIPT = """
import numpy as np, tensorflow as tf, sionna_otfs as so
from sionna.phy import config

grid, config.seed = so.DelayDopplerGrid(16, 4), 1
channel = so.RandomPaths(4, 4e9, 300 / 3.6, 4 / grid.bandwidth)
dense, deim = so.IndexModulation(grid, "none", modulation="256qam"), so.IndexModulation(grid)
for scheme, detector, count in ((dense, so.EPDetector(dense), 48), (deim, so.MLJSAPD(deim), 16)):
    link = so.Link(scheme, channel, detector, "symbol")
    run = tf.function(lambda snr_db: link(count, snr_db), jit_compile=True)
    print(*(np.mean(bits != (llrs.numpy() > 0)) for bits, llrs in map(run, tf.constant([0.0, 50.0]))))
"""


def test_links_with_the_default_detectors_work_under_xlas_own_settings():
    """Without the banded solver, 256-QAM keeps a BER above 3e-3 on this frame."""
    settings = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    ran = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=settings, cwd=ROOT, capture_output=True, text=True, check=True
    )
    rates = [list(map(float, line.split())) for line in ran.stdout.splitlines()]
    assert len(rates) == 2 and all(0.1 < weak < 0.5 and strong < 1e-3 for weak, strong in rates)
