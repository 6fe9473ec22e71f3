"""Sparse code multiple access on OTFS: six users share four units, and each has its own paths and error rate.

The codebooks follow Cai et al., "Multi-Dimensional SCMA Codebook Design Based on Constellation Rotation and
Interleaving" (2016).
"""

import itertools
import sys

import numpy as np

import sionna_otfs as so


def codebooks() -> np.ndarray:
    """``[user, codeword, unit]``. Each codeword has two active units, and a mean energy of 1 on each."""
    # The mother constellation has four levels on the diagonal, in Gray order. Its second dimension exchanges the inner
    # and the outer levels, and is turned by 180 degrees over the codewords times the dimensions.
    levels = np.array([[-3, 1], [-1, -3], [3, -1], [1, 3]])
    mother = levels * (1 + 1j) * np.exp(1j * np.pi * np.arange(2) / 8) / np.sqrt(10)
    # Each user has a pair of units. The three users of a unit differ by 360 degrees over the codewords times the users.
    turns = {(0, 1): (0, 1), (2, 3): (0, 1), (0, 2): (1, 2), (1, 3): (2, 0), (0, 3): (2, 2), (1, 2): (0, 1)}
    words = np.zeros((6, 4, 4), complex)
    for own, units in zip(words, itertools.combinations(range(4), 2)):
        own[:, units] = mother * np.exp(2j * np.pi * np.array(turns[units]) / 12)
    return words


if __name__ == "__main__":
    is_small = "--small" in sys.argv
    grid = so.DelayDopplerGrid(*((8, 4) if is_small else (32, 8)), prefix_length=2)
    scheme = so.UserSchemes([so.CodebookScheme(grid, words, along="delay") for words in codebooks()])
    antennas = so.Antennas(num_tx=6, num_rx=2, num_users=6)
    channel = so.RandomPaths(4, 4e9, 300 / 3.6, 2 / grid.bandwidth, antennas=antennas)
    detector = (so.LMMSEDetector if is_small else so.EPDetector)(scheme)  # EP compiles for half a minute here
    link = so.Link(scheme, channel, detector, precursor=0)
    rows = so.run_sweep({"SCMA": link}, [0, 4, 8], "scma", max_frames=64 if is_small else 2000, workers=0).rows()
    bers = [[row[f"user_{user}_ber"] for user in range(1, 7)] for row in rows]
    for row, own in zip(rows, bers):
        print(f"At Eb/N0 = {row['snr_db']:g} dB the users' BERs are", ", ".join(f"{ber:.1e}" for ber in own))
