"""The table of simulation parameters: what the curves share, and a column for each way in which they differ."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from ...core.keys import Keys
from ...mapping.modulations import in_words
from ...mapping.scheme import SNR_DEFINITIONS
from ...results.record import Results
from ...scenario.curves import Curve, Scenario
from ...scenario.registry import built_in_kinds
from ...scenario.system import System
from ...scenario.tables import FIXED_TABLES
from ...scenario.typos import why_idle
from ...sweep.own.system import ModelSystem
from .latex import latex, markdown

# By table in the order of the rows: its title, and those of its keys. Any other key is named after itself.
_TITLES: dict[str, dict[str, str]] = {
    "waveform": {"": "Waveform", "c1": "Chirp rate, c1", "c2": "Chirp rate, c2", "receiver": "OFDM equaliser"}
    | {"pilot_symbols": "OFDM's pilot symbols, from 0", "pulse": "Filters", "rolloff": "Sub-pulse roll-off"},
    "grid": {
        "": "Frame",
        "num_delay_bins": "Delay bins or subcarriers, M",
        "num_doppler_bins": "Doppler bins or symbols, N",
    }
    | {
        "subcarrier_spacing_khz": "Subcarrier spacing",
        "prefix_length": "Prefix (samples)",
        "frame_format": "Prefix type",
    },
    "scheme": {"": "Index modulation", "modulation": "Constellation", "num_active": "Active blocks or antennas"}
    | {"subframe_delay_bins": "Delay bins of a subframe", "subframe_doppler_bins": "Doppler bins of a subframe"}
    | {"blocks": "Block of each unit", "patterns": "Active patterns", "interleaved": "Interleaved subframes"}
    | {"file": "Codebook", "num_blocks": "Blocks in a subframe"},
    "pilot": {"": "Pilot", "power_db": "Pilot energy over a symbol's", "energy_share": "Pilot's share of the energy"}
    | {"guard_delay_bins": "Pilot guard (delay bins)", "guard_chirps": "Pilot guard (chirps)"}
    | {"num_tx": "Antennas with a pilot", "symbols": "Pilot symbols, from 0", "spacing": "Pilot spacing (subcarriers)"},
    "code": {"": "Code", "rate": "Code rate", "mcs": "MCS", "table": "MCS table", "codewords": "Codewords in a frame"}
    | {"num_iter": "Decoder iterations, at most", "codeword_length": "Coded bits of a codeword"}
    | {"num_outer_iter": "Passes of detector and decoder", "bit_interleaver": "Bit interleaver"},
    "amplifier": {"": "Amplifier", "backoff_db": "Amplifier's input back-off", "span": "Pulse length (samples)"},
    "channel": {"": "Channel", "num_paths": "Paths", "num_taps": "Channel taps", "rolloff": "Raised-cosine roll-off"}
    | {"precursor": "Taps before the first path", "max_delay_samples": "Largest delay", "delays_samples": "Path delays"}
    | {"carrier_frequency_ghz": "Carrier frequency", "speed_kmh": "Speed", "max_doppler_hz": "Largest Doppler shift"}
    | {"delay_spread_ns": "RMS delay spread", "power_profile_db": "Path powers", "k_factor_db": "Rice factor"}
    | {"carrier_frequency": "Carrier frequency (Hz)", "speed": "Speed (m/s)", "max_delay": "Largest delay (s)"}
    | {"normalize_taps": "Tap normalisation", "doppler_hz": "Path Doppler shifts"},
    "antennas": {"": "Antennas", "num_tx": "Transmit antennas", "num_rx": "Receive antennas", "num_users": "Users"}
    | {"correlation": "Antenna correlation", "user_powers_db": "Users' powers"},
    "impairments": {
        "": "Oscillator",
        "frequency_offset_hz": "Frequency offset",
        "linewidth_hz": "Phase noise linewidth",
    }
    | {"before_channel": "Layers before the channel", "after_channel": "Layers after the channel"},
    "sync": {
        "": "Synchronisation",
        "enabled": "Synchronisation",
        "max_timing_offset": "Largest timing offset (samples)",
    },
    "csi": {"": "Channel knowledge", "num_refinements": "Refits to the data, at most", "nmse_db": "NMSE of the CSI"}
    | {"epsilon": "Relative CSI error, at most", "estimate_noise": "Noise variance estimated"},
    "detector": {"": "Detector", "num_iter": "Detector iterations, at most", "damping": "Detector damping"},
}
_UNITS = {"hz": "Hz", "khz": "kHz", "ghz": "GHz", "kmh": "km/h", "mps": "m/s", "km": "km", "m": "m", "ns": "ns"}
_UNITS |= {"db": "dB", "deg": "degrees", "samples": "samples", "bins": "bins"}
_WORDS = {
    "waveform": {"cp-ofdm": "OFDM", "dft-s-ofdm": "DFT-spread OFDM", "zak": "Zak-OTFS", "one_tap": "one tap"},
    "grid": {"frame_cp": "one for the frame", "symbol_cp": "one for each symbol", "zero_padding": "zero padding"},
    "scheme": {"delay": "over delay bins", "doppler": "over Doppler bins", "unit": "over units", "dual": "dual mode"}
    | {"custom": "over given blocks", "spatial": "over antennas"},
    "code": {"ldpc": "5G LDPC", "nr": "5G transport block"},
    "channel": {"random": "Rayleigh paths", "fixed": "fixed paths", "file": "from a file", "targets": "radar targets"},
    "csi": {
        "smoothed": "LMMSE estimate",
        "paths": "path estimate",
        "threshold": "threshold estimate",
        "ls": "LS estimate",
    }
    | {"model-free": "model-free estimate", "bounded": "bounded error", "gaussian": "Gaussian error"},
    "detector": {"genie": "genie", "union_bound": "union bound", "mmse_ml": "MMSE-ML"},
}
_UNSAID = ("plugin", "digest", "chunk_size", "columns", "along")
# These go without saying at their defaults, as every switch does.
_IF_CHANGED: tuple[str, ...] = (
    "solver",
    "tolerance",
    "max_steps",
    "normalize_taps",
    "num_outer_iter",
    "num_refinements",
    "pulse",
)
_IF_CHANGED += ("num_users", "correlation", "frequency_offset_hz", "linewidth_hz", "delay_offset_samples")
_IF_CHANGED += ("damping",)  # each of EP's solvers has its own
_LONGEST = 160  # characters of a value, such as a list of patterns
_COLUMNS, _ROWS = 7, 24  # of a float that fits an IEEE page


class _Default(str):
    """A value that goes without saying, unless another curve has another."""


def listed(words: list[str], conjunction: str = "and") -> str:
    *others, last = words
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def shown(value: Any) -> str:
    """As plain text."""
    if isinstance(value, dict):  # a part within a part
        keys = [f"{key.replace('_', ' ')} {shown(x)}" for key, x in value.items() if key != "kind" and x is not None]
        return f"{value.get('kind', '')} ({', '.join(keys)})" if keys else str(value.get("kind", ""))
    if isinstance(value, list):
        return ("; " if any(isinstance(x, list | dict) for x in value) else ", ").join(map(shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int) else f"{value:.6g}" if isinstance(value, float) else str(value)


def _title(table: str, key: str) -> str:
    titles, (stem, _, unit) = _TITLES[table], key.rpartition("_")
    own = titles.get("" if key == "kind" else key, "")
    if unit not in _UNITS or (own and unit == "bins"):
        return own or f"{titles['']}: {key.replace('_', ' ')}"
    return f"{own or titles[''] + ': ' + stem.replace('_', ' ')} ({_UNITS[unit]})"


def _value(table: str, key: str, value: Any, is_built_in: bool) -> str:
    if key == "modulation":
        return in_words(value)
    if key == "kind" and is_built_in and table in ("waveform", "channel", "detector"):
        return _WORDS[table].get(value, value.upper())
    if key in ("max_doppler_hz", "power_db") and value:  # computed, and no more precise than this
        value = float(f"{value:.4g}")
    text = _WORDS.get(table, {}).get(value, value) if isinstance(value, str) and is_built_in else shown(value)
    return text if len(text) <= _LONGEST else "see results.json"


def _settings(system: System, table: str) -> Iterator[tuple[str, str]]:
    """The title and value of each key that has an effect."""
    given, computed = system.settings.get(table, {}), system.resolved.get(table, {})
    model = (
        None
        if "plugin" in given
        else built_in_kinds(table).get(given["kind"])
        if "kind" in given
        else FIXED_TABLES.get(table, Keys)
    )
    for key, value in (given | computed).items():
        field = None if model is None else model.model_fields.get(key)
        is_plain = bool(field and (key in _IF_CHANGED or isinstance(value, bool)) and value == (field.default or 0))
        is_idle = (
            key != "kind"
            and key not in computed
            and not isinstance(system, ModelSystem)
            and why_idle(f"{table}.{key}", [system])
        )
        is_plain &= key != "damping" or given["kind"] == "ep"
        if (table, key) == ("scheme", "kind") and system.kind("waveform") in ("cp-ofdm", "OFDM"):
            value = {"delay": "over subcarriers", "doppler": "over symbols"}.get(value, value)
        if value not in (None, []) and key not in _UNSAID and not is_idle:
            yield _title(table, key), (_Default if is_plain else str)(_value(table, key, value, model is not None))


def _stopping(curve: Curve) -> Iterator[tuple[str, Any]]:
    budget = curve.budget
    if budget.target_frame_errors and budget.target_frame_errors < budget.max_frames:
        yield "Frame errors that end a point", budget.target_frame_errors
    if budget.relative_precision:
        yield "Precision that ends a point", f"{100 * budget.relative_precision:g}% of the BER"
    yield "Frames of a point, at least", budget.min_frames or None
    yield "Frames of a point, at most", budget.max_frames
    yield "Seconds for a point, at most", budget.max_seconds
    for name in ("ber", "bler"):
        yield f"{name.upper()} that ends a curve", getattr(budget, f"target_{name}")
        yield f"{name.upper()} around which points run in full", getattr(budget, f"find_{name}")


def _parameters(curve: Curve, system: System) -> dict[tuple[str, str], str]:
    """By table and title."""
    sizes, link = system.sizes(), system.settings["link"]
    efficiency, band = sizes["spectral_efficiency"], system.costs()[0]
    found = {(table, title): text for table in _TITLES for title, text in _settings(system, table)}
    others = {
        "Model": None if "grid" in system.settings else system.kind("model"),
        "Information bits in a frame": sizes["num_info_bits"],
        "Spectral efficiency (bit/s/Hz)": efficiency and f"{efficiency:.4g}",
        "Spectral efficiency in the occupied band": efficiency and band and f"{efficiency / band:.4g}",
        "SNR": SNR_DEFINITIONS[link["snr"]],
        "Sampling": "importance sampling" if link["importance_sampling"] else "Monte Carlo",
        "Same random numbers at each SNR": link.get("same_frames") or None,
        **dict(_stopping(curve)),
        "Frames in a batch": link["batch_size"],
        "Seed": str(link["seed"]),
        "Number format": f"{link['precision']} precision",
    }
    return found | {("", title): shown(value) for title, value in others.items() if value is not None}


class ParameterTable(NamedTuple):
    """Rows of plain text. Those of `differing` start with a heading, and each has a curve's label first."""

    shared: list[list[str]]
    differing: list[list[str]]

    @classmethod
    def of(cls, scenario: Scenario, results: Results) -> "ParameterTable":
        curves = []
        for curve in scenario.curves:
            each = [_parameters(curve, system) for system in curve.systems.values()]
            names = dict.fromkeys(name for one in each for name in one)
            curves.append({x: listed(list(dict.fromkeys(one.get(x, "none") for one in each)), "or") for x in names})
        tables, shared, columns = [*_TITLES, ""], [], []
        for name in sorted(dict.fromkeys(name for one in curves for name in one), key=lambda x: tables.index(x[0])):
            if all(isinstance(one[name], _Default) for one in curves if name in one):
                continue
            if len({one.get(name) for one in curves}) == 1:
                shared.append([name[1], curves[0][name]])
            else:
                columns.append(name)
        for package in ("sionna_otfs", "sionna", "sionna-no-rt", "tensorflow", "tensorflow-cpu"):
            if versions := list(dict.fromkeys(run[package] for run in results.versions if package in run)):
                shared.append([f"Version of {package}", listed(versions)])
        rows = [[curve.label, *(one.get(x, "") for x in columns)] for curve, one in zip(scenario.curves, curves)]
        return cls(shared, [["Curve", *(title for _, title in columns)], *rows] if columns else [])

    def markdown(self) -> str:
        blocks = ["# Simulation parameters"]
        for heading, *rows in filter(None, ([["Parameter", "Value"], *self.shared], self.differing)):
            lines = [list(map(markdown, heading)), ["---"] * len(heading), *(list(map(markdown, row)) for row in rows)]
            blocks.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
        return "\n\n".join(blocks) + "\n"

    def latex(self) -> str:
        """Floats that need only booktabs. A large table of differences is cut into several."""
        floats = [_float("table", "Simulation parameters", ["Parameter", "Value"], self.shared, [0.53, 0.39])]
        heading, *rows = self.differing or [[]]
        for first in range(1, len(heading), _COLUMNS):
            cut = [[row[0], *row[first : first + _COLUMNS]] for row in (heading, *rows)]
            widths = [0.9 / max(4, len(cut[0]))] * len(cut[0])
            for start in range(1, len(cut), _ROWS):
                floats.append(_float("table*", "Parameters of each curve", cut[0], cut[start : start + _ROWS], widths))
        return "\n".join([r"% The preamble needs \usepackage{booktabs}.", *floats])


def _float(environment: str, caption: str, heading: list[str], rows: list[list[str]], widths: list[float]) -> str:
    def cell(text: str) -> str:
        with warnings.catch_warnings(action="ignore"):  # of other scripts, which `sionna-otfs table` warns of
            escaped = latex(text) or "--"
        escaped = re.sub(r"(?<=, )(?:([MN])|c([12]))$", lambda at: f"${at[1] or 'c_' + at[2]}$", escaped)
        return r"\raggedright " + re.sub(r"\b([\d.]+)e([-+])0?(\d+)\b", r"$\1 \\times 10^{\2\3}$", escaped).replace(
            "^{+", "^{"
        )

    head, *body = (" & ".join(map(cell, row)) + r" \tabularnewline" for row in (heading, *rows))
    columns = "".join(f"p{{{width:.3f}\\linewidth}}" for width in widths)
    start = [
        f"\\begin{{{environment}}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        f"\\caption{{{caption}}}",
    ]
    table = [
        f"\\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        head,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join([*start, *table, f"\\end{{{environment}}}", ""])
