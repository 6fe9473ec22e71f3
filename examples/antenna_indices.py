"""Block index modulation with antenna indices: 3 bits choose one of two antennas and one of four delay bins.

The chosen delay bin carries QPSK on both Doppler bins of its subframe, so a subframe has 7 bits.
"""

import sys

import numpy as np

import sionna_otfs as so

grid = so.DelayDopplerGrid(16, 8, prefix_length=2)
deim = so.IndexModulation(grid, "delay", subframe_delay_bins=4, subframe_doppler_bins=2).codebook()
# The antenna's bit comes first. The axes are [codeword, tx, Doppler, delay].
words = np.einsum("at,cnm->actnm", np.eye(2), deim).reshape(-1, 2, *deim.shape[1:])
scheme = so.CodebookScheme(grid, words)
print(so.describe_scheme(scheme))

channel = so.RandomPaths(4, 4e9, 300 / 3.6, 2 / grid.bandwidth, antennas=so.Antennas(num_tx=2, num_rx=2))
link = so.Link(scheme, channel, so.EPDetector(scheme), precursor=0)
frames = 128 if "--small" in sys.argv else 20_000
results = so.run_sweep({"DeIM with antenna indices": link}, [-3, 0, 3], "antenna_indices", max_frames=frames, workers=0)
