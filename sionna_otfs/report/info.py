"""What a scenario will simulate."""

from ..mapping.modulations import name_of
from ..mapping.scheme import SNR_DEFINITIONS
from ..scenario.curves import Scenario
from ..scenario.memory import estimate
from ..scenario.system import System
from .codewords import scheme_rows
from .terminal import columns, plain

_KIND_ORDER = ("waveform", "scheme", "pilot", "channel", "csi", "detector", "code")


def _kinds(system: System) -> str:
    settings = system.settings
    kinds = [f"{name} {settings[name]['kind']}" for name in _KIND_ORDER if "kind" in settings.get(name, {})]
    modulation = [name_of(settings["scheme"]["modulation"])] if settings["scheme"].get("modulation") else []
    return ", ".join([kinds[0], *modulation, *kinds[1:]])


def _antennas(system: System) -> dict[str, str]:
    if (antennas := system.antennas) is None:
        return {}
    ends = {"transmit": antennas.tx_matrix, "receive": antennas.rx_matrix}
    parts = [
        f"{len(x)} {end}" + (f" with a correlation of {x[0, 1]:g}" if x[0, 1:2].any() else "")
        for end, x in ends.items()
    ]
    return {"antennas": ", ".join(parts) + f", {antennas.num_users} users" * (antennas.num_users > 1)}


def _amplifier(system: System) -> dict[str, str]:
    if not (keys := system.settings.get("amplifier")):
        return {}
    return {"amplifier": f"Rapp's of smoothness {keys['smoothness']:g}, at a back-off of {keys['backoff_db']:g} dB"}


def _facts(system: System) -> dict[str, str]:
    grid, sizes, (fixed, per_frame) = system.grid, system.sizes(), estimate(system)
    bits, index_bits = system.waveform.num_bits(system)
    protection = "under a window" if grid.is_windowed else f"{grid.frame_format} of {grid.prefix_length}"
    factor = grid.band_factor(system.channel.rolloff)
    return {
        "kinds": _kinds(system),
        "frame": f"{grid.num_delay_bins} x {grid.num_doppler_bins}, {protection}, "
        f"{round(grid.occupied_samples)} samples, {1e3 * grid.occupied_samples / grid.bandwidth:.4g} ms",
        **_antennas(system),
        **_amplifier(system),
        "bits": f"{bits} per frame{' on each transmit antenna' * (system.num_tx > 1)}"
        + f", of which {index_bits} index bits" * bool(index_bits),
        "spectral efficiency": f"{sizes['num_info_bits'] / grid.num_units:.4g} bit per grid unit, "
        f"{sizes['spectral_efficiency']:.4g} bit/s/Hz with the {'window' if grid.is_windowed else 'prefix'}",
        "occupied band": f"{factor * grid.bandwidth / 1e3:.4g} kHz, or {factor:.3g} times the sample rate, in which "
        f"the link carries {system.occupied_spectral_efficiency:.4g} bit/s/Hz",
        "resolution": f"{1e6 * grid.delay_resolution:.4g} us in delay, {grid.doppler_resolution:.4g} Hz in Doppler",
        "memory": f"up to about {(fixed + per_frame * system.batch_size) / 2**30:.1f} GiB per worker, "
        f"at {system.batch_size} frames per batch",
    } | {subject: text for part in system.parts for subject, text in part.facts(system).items()}


def describe(scenario: Scenario) -> str:
    """The sizes of each curve, at the first value of the x axis if that is not SNR."""
    parts = [scenario.title or scenario.name]
    for curve in scenario.curves:
        x, system = next(iter(curve.systems.items()))
        snr = f"{SNR_DEFINITIONS[system.settings['link']['snr']]} = {', '.join(f'{snr:g}' for snr in curve.snr_db)} dB"
        heading = curve.label + ("" if x is None else f", at {scenario.over} = {x:g}")
        own = scheme_rows(system.scheme) if "scheme" in system.waveform.parts else []
        rows = [[f"  {name}", text] for name, text in (*_facts(system).items(), *own, ("points", snr))]
        parts.append(f"{heading}\n{plain(columns(rows))}")
    return "\n\n".join(parts)
