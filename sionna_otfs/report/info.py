"""What a scenario will simulate, what a scheme's codewords are, and which keys a scenario can have."""

import inspect
import json
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ..core.keys import Keys
from ..core.values import instance, integer
from ..mapping.modulations import name_of
from ..mapping.scheme import SNR_DEFINITIONS, Scheme
from ..scenario.curves import Scenario
from ..scenario.memory import estimate
from ..scenario.plain import Plain, parameters
from ..scenario.registry import FAMILIES, Registry, built_in
from ..scenario.system import System
from ..scenario.tables import FIXED_TABLES, Top
from .terminal import columns, plain

_LINE, _MOST_ROWS = 72, 16  # characters and lines of the picture in a terminal
_EMPTY = 0.01  # of the largest energy
_KIND_ORDER = ("waveform", "scheme", "pilot", "channel", "csi", "detector", "code")
HEADING, TOP = ("Kind", "Key", "Default", "Meaning"), "top"


def _examples(scheme: Scheme, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Bits and their codewords. The leading bits run evenly through their values, so that the patterns differ."""
    width = scheme.num_bits_per_subframe
    leading = min(width, count.bit_length() - 1)
    bits = np.random.default_rng(0).integers(2, size=(2**leading, width))
    bits[:, :leading] = np.arange(2**leading)[:, None] >> np.arange(leading)[::-1] & 1
    return bits, scheme._flat(bits).reshape(len(bits), -1, scheme.subframe_shape[1])  # antenna below antenna


def _picture(scheme: Scheme) -> list[list[str]]:
    rows, width = scheme.num_tx * scheme.subframe_shape[0], scheme.subframe_shape[1]
    if rows * width == 1 or rows > _MOST_ROWS or width > _LINE:
        return []
    _, words = _examples(scheme, min(8, max(1, _LINE // (width + 3))))
    eighths = (np.round(np.angle(words) * 4 / np.pi) % 8).astype(int).astype(str)
    marks = np.where(abs(words) ** 2 > _EMPTY * np.max(abs(words) ** 2), eighths, ".")
    lines = ["   ".join("".join(word[row]) for word in marks) for row in range(rows)]
    down = "Doppler down" if scheme.num_tx == 1 else "antennas down, each with its Doppler bins"
    key = f"delay across, {down}. A dot is empty, and a digit is a phase in steps of 45 degrees"
    return [["some codewords", key], *(["", line] for line in lines)]


def scheme_rows(scheme: Scheme) -> list[list[str]]:
    """A subject and a text for each line."""
    (rows, width), bits, distance = scheme.subframe_shape, scheme.num_bits_per_subframe, scheme.min_squared_distance
    energy = scheme.num_tx * scheme.mean_energy
    energy_a_bit, spanned = energy / scheme.bits_per_unit, f" on {scheme.num_tx} antennas" if scheme.num_tx > 1 else ""
    of_which = "" if scheme.knows_distance else ", among codewords that differ in one bit"
    return [
        ["subframe", f"{width} x {rows}{spanned} with {bits} bits, which is {scheme.bits_per_unit:.4g} for each unit"],
        ["energy", f"{energy:.4g} for each unit, and {energy_a_bit:.4g} for each bit"],
        [
            "least distance",
            f"{math.sqrt(distance):.4g}{of_which}. Its square is {distance / energy_a_bit:.4g} Eb, and QPSK's is 4 Eb",
        ],
        *_picture(scheme),
    ]


def describe_scheme(scheme: Scheme) -> str:
    """The lines that ``sionna-otfs info`` prints of a scheme: its bits, energy, least distance and some codewords.

    The figures are also its attributes `bits_per_unit`, `mean_energy` and `min_squared_distance`.
    """
    return plain(columns(scheme_rows(instance("scheme", scheme, Scheme))))


def plot_codewords(scheme: Scheme, count: int = 8) -> Any:
    """Draw some codewords, with an arrow for each unit's complex value. Returns a matplotlib `Figure`.

    Parameters
    ----------
    scheme : Any `Scheme`.
    count : How many codewords to draw, up to 64. It is rounded down to a power of two. Their leading bits run through
        all values, and the other bits are random.
    """
    from matplotlib.figure import Figure  # slow to import

    bits, words = _examples(instance("scheme", scheme, Scheme), integer("count", count, 1, 64))
    (rows, width), peak, across = words.shape[1:], abs(words).max(), min(len(words), 4)
    down = len(words) // across
    figure = Figure((2 * across + 1, down * (0.5 + np.clip(1.7 * rows / width, 0.4, 4)) + 0.4), layout="constrained")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False)
    for axes, label, word in zip(panels.flat, bits, words):
        image = axes.imshow(abs(word), "Blues", vmin=0, vmax=1.6 * peak, origin="lower")  # so that arrows stand out
        style = {"pivot": "middle", "scale": 1.2 * peak, "scale_units": "x", "minlength": 0, "width": 0.06 / width}
        axes.quiver(word.real, word.imag, **style)
        axes.set_title("".join(map(str, label[:20])) + ("..." if label[20:].size else ""), size=9, family="monospace")
        axes.set(xticks=range(0, width, -(-width // 4)), yticks=range(0, rows, -(-rows // 4)))
        if scheme.num_tx > 1:
            size = scheme.subframe_shape[0]
            axes.set_yticks((np.arange(scheme.num_tx) + 0.5) * size - 0.5, range(scheme.num_tx))
            axes.hlines(np.arange(size, rows, size) - 0.5, -0.5, width - 0.5, "black", linewidth=0.8)
    figure.supxlabel("Delay bin", fontsize=10)
    figure.supylabel("Doppler bin" if scheme.num_tx == 1 else "Antenna, and its Doppler bins", fontsize=10)
    figure.colorbar(image, ax=panels, label="Amplitude", shrink=0.8).ax.set_ylim(0, peak)
    return figure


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
    return {"antennas": ", ".join(parts) + (f", {antennas.num_users} users" if antennas.num_users > 1 else "")}


def _amplifier(system: System) -> dict[str, str]:
    if not (keys := system.settings.get("amplifier")):
        return {}
    return {"amplifier": f"Rapp's of smoothness {keys['smoothness']:g}, at a back-off of {keys['backoff_db']:g} dB"}


def _short_prefix(system: System) -> dict[str, str]:
    """It draws channels, as the link does, so only this line needs TensorFlow."""
    if system.num_taps - 1 <= system.grid.prefix_length:
        return {}
    from ..channel.prefix import ShortPrefix, in_words
    from ..channel.taps import PathsToTaps

    to_taps = PathsToTaps(system.grid, system.num_taps, system.channel.rolloff, system.channel.precursor)
    return {"short prefix": in_words(*ShortPrefix.placed(system.channel.build(system), to_taps))}


def _facts(system: System) -> dict[str, str]:
    grid, sizes, (fixed, per_frame) = system.grid, system.sizes(), estimate(system)
    (bits, index_bits), streams = system.waveform.num_bits(system), system.layout.num_streams
    protection = "under a window" if grid.is_windowed else f"{grid.frame_format} of {grid.prefix_length}"
    factor = grid.band_factor(system.channel.rolloff)
    return {
        "kinds": _kinds(system),
        "frame": f"{grid.num_delay_bins} x {grid.num_doppler_bins}, {protection}, "
        f"{round(grid.occupied_samples)} samples, {1e3 * grid.occupied_samples / grid.bandwidth:.4g} ms",
        **_short_prefix(system),
        **_antennas(system),
        **_amplifier(system),
        "bits": f"{bits}{'' if system.code is None else ' coded bits'} per frame"
        + (f" in each of {streams} streams" if streams > 1 else "")
        + (f", of which {index_bits} index bits" if index_bits else ""),
        "spectral efficiency": f"{sizes['num_info_bits'] / grid.num_units:.4g} bit per grid unit, "
        f"{sizes['spectral_efficiency']:.4g} bit/s/Hz with the {'window' if grid.is_windowed else 'prefix'}",
        "occupied band": f"{factor * grid.bandwidth / 1e6:.4g} MHz, or {factor:.3g} times the sample rate, in which "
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


def key_rows(keys: type[Keys], inherited: Collection[str] = ()) -> Iterator[list[str]]:
    """The key, its default and its meaning. Those that are `inherited` are left out."""
    for name, field in keys.model_fields.items():
        if name not in inherited:
            default = "required" if field.is_required() else json.dumps(field.default)
            others = [json.dumps(word) for word in keys.choices(name) if word != field.default]
            meaning = ". ".join(filter(None, [f"Or {', '.join(others)}" if others else "", field.description]))
            yield [name, "" if default in ("null", '""', "[]") else default, meaning]


def kind_rows(table: str, registry: Registry, plugins: bool = True) -> Iterator[list[str]]:
    """The keys that a whole family has, and then each kind with its summary and its own keys."""
    shared = FAMILIES[table].base.model_fields
    yield from (["all", *row] for row in key_rows(FAMILIES[table].base))
    groups: dict[int, list[str]] = {}
    for name in registry.names(table) if plugins else built_in(table):
        groups.setdefault(id(registry.loaded(table, name)), []).append(name)
    for names in groups.values():
        kind, loaded = registry.kind(table, names[0]), registry.loaded(table, names[0])
        yield [", ".join(names), "", "", inspect.cleandoc(loaded.__doc__ or "").split("\n")[0]]
        same = [name for name, field in shared.items() if kind.model_fields[name].default == field.default]
        yield from (["", *row] for row in key_rows(kind, same))
        if issubclass(kind, Plain) and kind.model_config["extra"] == "allow":
            options = (one for one in (parameters(loaded) or {}).values() if one.default is not one.empty)
            yield from (["", one.name, repr(one.default), ""] for one in options)


def table_rows(table: str, registry: Registry, plugins: bool = True) -> tuple[tuple[str, ...], list[list[str]]]:
    """The heading and the rows of any table, or of the `TOP` of a file."""
    if table in FAMILIES:
        return HEADING, list(kind_rows(table, registry, plugins))
    return HEADING[1:], list(key_rows(Top if table == TOP else FIXED_TABLES[table]))
