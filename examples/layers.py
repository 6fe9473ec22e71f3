"""A link built one layer at a time."""

import sys

from sionna.phy import config
from sionna.phy.mapping import BinarySource
from sionna.phy.utils import compute_ber

import sionna_otfs as so

config.seed = 1
batch_size, no = 4 if "--small" in sys.argv else 128, 0.05

grid = so.DelayDopplerGrid(num_delay_bins=64, num_doppler_bins=16, subcarrier_spacing=15e3, prefix_length=8)
scheme = so.IndexModulation(grid, "delay", subframe_delay_bins=4, subframe_doppler_bins=4, num_active=1)
model = so.RandomPaths(num_paths=4, carrier_frequency=4e9, speed=300 / 3.6, max_delay=4 / grid.bandwidth)

bits = BinarySource()([batch_size, scheme.num_bits])
x = so.IMMapper(scheme)(bits)  # [batch, 16, 64]
s = so.OTFSModulator(grid)(x)  # [batch, 1032]
h = so.PathsToTaps(grid, num_taps=9)(model(batch_size))  # [batch, 1032, 9]
r = so.ApplyTaps()(s, h, no=no)
y = so.OTFSDemodulator(grid)(r)  # [batch, 16, 64]
bits_hat, details = so.MLJSAPD(scheme, hard_out=True, return_details=True)(y, h, no=no)

ber = float(compute_ber(bits, bits_hat))
print(f"BER {ber:.2e} after {details.num_iter.numpy().mean():.1f} iterations on average")
