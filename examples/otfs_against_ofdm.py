"""OTFS and OFDM on the very same TDL-C channels at 500 km/h, with the same spectral efficiency."""

import sys

from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.utils import compute_ber

import sionna_otfs as so

batch_size = 16 if "--small" in sys.argv else 256

grid = so.DelayDopplerGrid(64, 16, frame_format="symbol_cp")
scheme = so.IndexModulation(grid, "none", modulation="qpsk")
channel = TDL("C", delay_spread=300e-9, carrier_frequency=4e9, min_speed=500 / 3.6)
links = {
    "OFDM, one tap": so.OFDMLink(grid, channel, "qpsk"),
    "OFDM, LMMSE": so.OFDMLink(grid, channel, "qpsk", receiver="lmmse"),
    "OTFS, EP": so.OTFSLink(scheme, channel, so.EPDetector(scheme, hard_out=True)),
}

bers = {}
for name, link in links.items():
    config.seed = 1  # a link draws its channels first, so each gets the same ones
    bers[name] = float(compute_ber(*link(batch_size, 16.0)))
    print(f"{name}: {link.spectral_efficiency:.2f} bit/s/Hz, BER {bers[name]:.1e} at Eb/N0 = 16 dB")
