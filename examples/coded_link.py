"""5G LDPC over DeIM-OTFS, with two passes between detector and decoder."""

import sys

from sionna.phy import config
from sionna.phy.utils import sim_ber

import sionna_otfs as so

config.seed = 1
small = "--small" in sys.argv

grid = so.DelayDopplerGrid(32, 8) if small else so.DelayDopplerGrid(64, 16)
scheme = so.IndexModulation(grid, num_active=2)
model = so.RandomPaths(4, 4e9, 300 / 3.6, 4 / grid.bandwidth)
link = so.OTFSLink(scheme, model, so.EPDetector(scheme), code=so.LDPCCode(rate=0.5), num_outer_iter=2)

ber, bler = sim_ber(link, [2.0, 5.0, 8.0], 64, 1 if small else 10, graph_mode=None if small else "xla")
