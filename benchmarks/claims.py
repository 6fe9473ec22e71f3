"""The numbers that the docs quote from the stored sweeps: `python -m benchmarks.claims [FOLDER]`.

The SNRs and their intervals are those of `Results.gains`. `sionna-otfs table FOLDER --against LABEL` gives the
gain of one over another, which is in Eb/N0 unless the scenario sets `sweep.snr`.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import sionna_otfs as so

FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent.parent / "docs" / "results")


def rows(scenario: str, curve: str) -> list[dict[str, Any]]:
    return [
        row for row in so.load_results(FOLDER / scenario).rows() if row["curve"] == curve and not row["upper_bound"]
    ]


def snr_at(scenario: str, curve: str, target: float, metric: str = "ber") -> tuple[float, float]:
    """The SNR and half its interval. NaN if the curve does not cross `target`."""
    (row,) = (row for row in so.load_results(FOLDER / scenario).gains(**{metric: target}) if row["curve"] == curve)
    snr_db, low, high = np.array([row[f"snr_db{end}"] for end in ("", "_low", "_high")], float)
    return snr_db, (high - low) / 2


def show_snrs(scenario: str, target: float, metric: str = "ber") -> None:
    print(f"\n{scenario}: SNR in dB at {metric.upper()} {target:g}")
    for curve in so.load_results(FOLDER / scenario).curves:
        print("  {}: {:.2f} +- {:.2f}".format(curve.label, *snr_at(scenario, curve.label, target, metric)))


def show_rates(scenario: str, snr_db: float, metric: str = "ber") -> None:
    """With the throughput, which counts the blocks that arrive without an error."""
    print(f"\n{scenario}: {metric.upper()} at {snr_db:g} dB")
    results = so.load_results(FOLDER / scenario)
    for row in results.rows():
        if row["snr_db"] == snr_db:
            place = f" at {row[results.over]:g}" if results.over else ""
            rates = "{:.2e} ({:.2e} to {:.2e})".format(*(row[metric + end] for end in ("", "_low", "_high")))
            sent = row["spectral_efficiency"]
            print(f"  {row['curve']}{place}: {rates}; {sent * max(0, 1 - row['bler']):.2f} of {sent:.2f} bit/s/Hz")


def show_bound_ratios(scenario: str, *names: str) -> None:
    print(f"\n{scenario}: the bound over ML")
    for name in names:
        simulated, bound = (rows(scenario, f"{name}, {kind}") for kind in ("ML", "bound"))
        ratios = {b["snr_db"]: b["ber"] / s["ber"] for b, s in zip(bound, simulated)}
        snr_db = snr_at(scenario, f"{name}, ML", 1e-5)[0]
        at = np.exp(np.interp(snr_db, list(ratios), np.log(list(ratios.values()))))
        print(f"  {name}: {at:.1f} at BER 1e-5; " + ", ".join(f"{r:.1f} at {snr:g} dB" for snr, r in ratios.items()))


def show_definitions() -> None:
    """The definitions differ by a constant for each scheme, so one sweep gives all three."""
    grid, print_row = so.DelayDopplerGrid(), "  {}: {:.2f}, {:.2f}, {:.2f} +- {:.2f}".format
    schemes = {
        "DeIM, MLJSAPD": so.IndexModulation(grid),
        "OTFS, BPSK, MP": so.IndexModulation(grid, "none", modulation="bpsk"),
        "OTFS, QPSK, MP": so.IndexModulation(grid, "none"),
    }
    print("\npaper-8-detectors: 1/N0, average SNR and Eb/N0 in dB at BER 1e-3")
    for curve, scheme in schemes.items():
        snr, margin = snr_at("paper-8-detectors", curve, 1e-3)
        energies = scheme.occupancy, scheme.occupancy * grid.num_time_samples / scheme.num_bits
        print(print_row(curve, snr, *(snr + 10 * np.log10(energies)), margin))


if __name__ == "__main__":
    for target in (1e-3, 1e-4, 1e-5):
        for scenario in ("paper-3-ml-and-bound", "paper-5-paths", "delays-whole", "delays-offset"):
            show_snrs(scenario, target)
    show_bound_ratios("paper-3-ml-and-bound", "DeIM", "DoIM", "Random IM")
    for delays in ("whole", "offset"):
        show_bound_ratios(f"delays-{delays}", "DeIM, 4 paths", "DoIM, 4 paths")
    show_snrs("paper-4-active-blocks", 1e-3)
    for snr_db in (5, 10):
        show_rates("paper-7-convergence", snr_db)
    show_snrs("paper-8-detectors", 1e-3)
    show_definitions()
    show_snrs("paper-9-subframes", 7e-3)
    show_rates("paper-9-subframes", 16)
    for snr_db in (3, 11):
        show_rates("paper-10-speed", snr_db)
    show_rates("paper-11-csi-error", 14)
    show_snrs("estimation-snr", 1e-3)
    show_snrs("estimation-tdl", 1e-3)
    show_snrs("estimation-ofdm", 1e-2)
    show_snrs("estimation-pilots", 1e-3)
    show_snrs("estimation-ofdm-coded", 0.1, "bler")
    show_rates("estimation-pilots", 12)
    show_rates("estimation-ofdm-coded", 10, "bler")
    show_rates("rake", 15)
    show_rates("ofdm-tails", 12)
    show_snrs("antennas", 1e-3)
    show_snrs("ofdm-coded", 0.1, "bler")
    show_snrs("ofdm-im", 1e-3)
    show_snrs("waveforms-uncoded", 1e-3)
    for name in ("qpsk-half", "qpsk-high", "64qam-half", "turbo", "64qam-high"):
        show_snrs(f"waveforms-{name}", 0.1, "bler")
