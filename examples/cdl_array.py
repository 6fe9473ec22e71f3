"""Two streams from a handset to a base station with four antennas, on Sionna's CDL-C, with OTFS and with OFDM."""

import sys

import numpy as np
from sionna.phy import config
from sionna.phy.channel.tr38901 import CDL, AntennaArray

import sionna_otfs as so

small = "--small" in sys.argv
carrier = 4e9
grid = so.DelayDopplerGrid(*((16, 4) if small else (64, 16)), prefix_length=8, frame_format="symbol_cp")
handset = AntennaArray(1, 1, "dual", "cross", "omni", carrier)
station = AntennaArray(1, 2, "dual", "cross", "38.901", carrier)
channel = so.SionnaChannel(CDL("C", 300e-9, carrier, handset, station, "uplink", min_speed=300 / 3.6))
print(channel.antennas)

# The station's antennas have a gain, which normalising takes out of the SNR.
scheme = so.IndexModulation(grid, "none")
links = {
    "OTFS": so.Link(scheme, channel, so.EPDetector(scheme, hard_out=True), normalize_taps="average"),
    "OFDM": so.OFDMLink(grid, channel, normalize_taps="average"),
}
bers = {}
for name, link in links.items():
    config.seed = 1  # the same channels for both
    bits, decided = link(32, 4.0)  # [frame, transmit antenna, bit]
    bers[name] = np.mean(bits != decided)
    print(f"{name}: BER {bers[name]:.1e} at Eb/N0 = 4 dB, {link.spectral_efficiency:.2f} bit/s/Hz")
