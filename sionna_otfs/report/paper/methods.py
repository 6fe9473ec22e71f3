"""A run's methods, in sentences that an author can adapt, and the works that they cite."""

import inspect
import json
import re
import unicodedata
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from ...channel.kinds.base import ChannelKind
from ...core.kind import Kind
from ...mapping.modulations import in_words
from ...results.folder import write_own
from ...results.record import Results
from ...scenario.curves import Curve, Scenario
from ...scenario.plain import Plain
from ...scenario.registry import built_in_kinds
from ...scenario.system import System
from ...scenario.typos import why_idle
from ...sweep.own.system import ModelSystem
from ...waveform.shaped import pulse_of
from .latex import markdown

METHODS_NAMES = "methods.md", "methods.bib"
_WORKS = Path(__file__).with_name("works.bib")
_NOUNS = {"csi": "receiver's CSI"}
_UNSAID = ("kind", "plugin", "digest", "chunk_size", "bit_interleaver")
_LONGEST = 160  # characters of a setting, such as a list of patterns
_PREFIXES = {
    "frame_cp": "One cyclic prefix of {} samples precedes the frame.",
    "symbol_cp": "Each symbol has a cyclic prefix of {} samples.",
    "zero_padding": "The last {} delay bins stay empty, in place of a prefix.",
}
_DEFINITIONS = {
    "symbol": "The SNR is 1/N0, for symbols of unit mean energy and complex noise of variance N0. It does not include "
    "the energy of prefixes or pilots, nor the energy that empty units save.",
    "average": "The SNR is the mean energy of a unit of the grid over the variance N0 of the complex noise. That mean "
    "includes pilots and empty units, but not the energy of a prefix.",
    "ebno": "The SNR is Eb/N0, where Eb is all the energy that is sent, any prefixes and pilots included, over the "
    "number of information bits.",
}
_SCALINGS = {
    "average": " One fixed factor scales the taps to a mean power of 1.",
    "frame": " Each frame's taps are scaled to a power of 1, which removes the fading of the frame as a whole.",
}
_METRICS = {
    "rate": "The achievable rate is the generalised mutual information between the sent bits and the detector's LLRs, "
    "at the best scale of the LLRs for each point, in bits for each unit of the grid.",
    "throughput": "The throughput is the spectral efficiency times 1 - BLER.",
    "sensing": "A radar that knows the sent frame and the number of targets finds them with a matched filter on a grid "
    "of quarter bins, and refines them together by least squares. The RMSE and the Cramer-Rao bound are the roots of "
    "means over frames and targets. The side lobe is the highest of a frame's ambiguity function at whole bins, with "
    "its power averaged over the frames.",
    "time": "The time for a frame is that of the whole link on one worker, without compiling.",
}
_INTERVALS = (
    "Each error rate has a 95% confidence interval that takes frames, and not bits, as the independent trials. Its "
    "ends are quantiles of gamma distributions with the mean and variance of the frames' error rates."
)


class Values(list[Any]):
    """Those that ``sweep.over`` gives a key."""


def shown(value: Any) -> str:
    """A number, a word or a list, as a sentence has it."""
    if isinstance(value, list):
        *others, last = map(shown, value or ["none"])
        return f"{', '.join(others)} {'or' if isinstance(value, Values) else 'and'} {last}" if others else last
    if isinstance(value, str | bool) or value is None:
        return markdown(str(value))
    return f"{value:,}" if isinstance(value, int) else f"{value:g}"


def settings_text(values: dict[str, Any]) -> str:
    """Those that are set, as a scenario writes them."""

    def written(value: Any) -> str:
        text = shown(value) if isinstance(value, Values | float) else json.dumps(value, ensure_ascii=False)
        return text.replace("`", "'") if len(text) <= _LONGEST else "(see results.json)"

    return ", ".join(f"`{key} = {written(value)}`" for key, value in values.items() if value not in (None, []))


def _works() -> dict[str, str]:
    """By key, the BibTeX entry of each work that the library's parts cite."""
    return {found[1]: found[0] for found in re.finditer(r"^@\w+\{(\w+),.*?^\}\n", _WORKS.read_text(), re.M | re.S)}


def _keys_in(references: str) -> list[str]:
    """Those of the works that a docstring's references name.

    >>> _keys_in("Céspedes et al. (2014), Thaj and Viterbo (2020), 3GPP TR 38.901, and Smith (1999).")
    ['cespedes2014', 'thaj2020', 'tr38901']
    """
    text = unicodedata.normalize("NFKD", references).encode("ascii", "ignore").decode().lower()
    found = re.findall(r"(\w+)(?: et al\.| and \w+)? \((\d{4})\)|\b(t[rs]) (\d\d)\.(\d{3})", text)
    return [key for parts in found if (key := "".join(parts)) in _works()]


def _from_docstring(table: str, name: str, docstring: str | None) -> str:
    text = inspect.cleandoc(docstring or "")
    summary = re.split(r"(?<!\bal)\.(?: (?=[A-Z])|$)", " ".join(text.split("\n\n")[0].split()))[0]
    if re.match(r"(?!Rayleigh|Rice|Rician|Gauss|Jakes|Zak)[A-Z](?:[a-z]+\b(?!'s)| )", summary):
        summary = summary[0].lower() + summary[1:]
    references = "".join(re.findall(r"^References\n-+\n(.*?)(?:\n\n|\Z)", text, re.M | re.S))
    keys = _keys_in(references)
    source = "".join(f"[@{key}]" for key in keys) or (
        f"after {' '.join(references.split()).rstrip('.')}" * bool(references)
    )
    words = [f"The {_NOUNS.get(table, table)} is {markdown(name)}", f"({summary})" * bool(summary), source]
    return " ".join(filter(None, words)) + "."


def _filled(field: re.Match[str], values: dict[str, Any]) -> str:
    return (in_words if field[1] == "modulation" else shown)(values[field[1]]) if field[1] in values else field[0]


def _kind(system: System, table: str) -> Kind | None:
    if not isinstance(system, ModelSystem):
        return system.part(table)
    kind = built_in_kinds(table).get(system.kind(table)) if table not in system.docstrings else None
    return None if kind is None else kind.model_construct(**system.options(table))


def part_text(system: System, table: str, values: dict[str, Any], said: Collection[str] = ()) -> str:
    """`values` are the table's settings. Those that are not `said` elsewhere or by the sentence follow it."""
    kind, name, unsaid = _kind(system, table), system.kind(table), {*_UNSAID, *said}
    # An inherited sentence would describe the parent's algorithm.
    if kind is not None and "sentence" in vars(type(kind)):
        template = type(kind).sentence(kind, system)
        unsaid |= set(re.findall(r"\{(\w+)\}", template))
        text = re.sub(r"\{(\w+)\}", lambda found: _filled(found, values), template)
    elif isinstance(system, ModelSystem):
        text = _from_docstring(table, name, system.docstrings.get(table))
    else:
        target = system.target(table) if isinstance(kind, Plain) else type(kind)
        docstring = target.__doc__ if inspect.isclass(target) or inspect.isroutine(target) else None
        text = _from_docstring(table, name if table in system.plugins else name.upper(), docstring)
    fields = {} if kind is None else type(kind).model_fields
    # An option that is left off goes without saying, and so does a channel's switch at its default.
    plain = (0, 1) if table == "channel" else (0,)
    unsaid |= {key for key, field in fields.items() if field.default in plain and values.get(key) == field.default}
    if not isinstance(system, ModelSystem):
        unsaid |= {key for key in values if why_idle(f"{table}.{key}", [system])}
    further = settings_text({key: value for key, value in values.items() if key not in unsaid})
    units = ", in SI units" * (kind is None and table == "channel")
    return text + f" Further settings{units}: {further}." * bool(text and further)


class _Subject(NamedTuple):
    """One system. In `tables`, the key of ``sweep.over`` has all the curve's values."""

    curve: Curve
    x: float | None
    system: System
    tables: dict[str, dict[str, Any]]
    has_left_weights: bool  # at some point of the curve, importance sampling gave way to plain sampling


def _part(table: str) -> Callable[[_Subject], str]:
    def text(one: _Subject) -> str:
        if "kind" in one.tables.get(table, {}):
            return part_text(one.system, table, one.tables[table])
        return ""

    return text


def _model(one: _Subject) -> str:
    if "grid" in one.tables:
        return ""
    bits = one.system.sizes()["num_info_bits"]
    return f"The link is the model `{one.tables['model']['plugin']}`, with {bits:,} information bits in a frame."


def _is_zak(one: _Subject) -> bool:
    return one.tables.get("waveform", {}).get("kind") in ("zak", "ZakOTFS")


def _frame(one: _Subject) -> str:
    if not (grid := one.tables.get("grid")):
        return ""
    m, n, spacing = (shown(grid[key]) for key in ("num_delay_bins", "num_doppler_bins", "subcarrier_spacing_khz"))
    prefix = _PREFIXES[grid.get("frame_format", "symbol_cp")].format(one.system.sizes()["prefix_length"])
    if _is_zak(one):
        prefix = "No prefix is sent."
    return (
        f"A frame has M = {m} delay bins or subcarriers, and N = {n} Doppler bins or symbols, at a subcarrier spacing "
        f"of {spacing} kHz. {prefix}"
    )


def _efficiency(one: _Subject) -> str:
    sizes = one.system.sizes()
    if sizes["spectral_efficiency"] is None:
        return ""
    text = (
        f"A frame carries {sizes['num_info_bits']:,} information bits. That is {sizes['spectral_efficiency']:.4g} "
        "bit/s/Hz, with the sample rate as the bandwidth. This includes the overhead of "
        f"{'the window and of any' if _is_zak(one) else 'any prefixes,'} pilots, guards and code, but not the pulse's "
        "roll-off."
    )
    if isinstance(one.system, ModelSystem):
        return text
    return f"{text} Over the pulse's whole band it is {one.system.occupied_spectral_efficiency:.4g} bit/s/Hz."


def _channel(one: _Subject) -> str:
    values = one.tables.get("channel")
    return part_text(one.system, "channel", values, ChannelKind.model_fields) if values else ""


def _taps(one: _Subject) -> str:
    if not (values := one.tables.get("channel")):
        return ""
    scaling = _SCALINGS.get(values["normalize_taps"], "")
    if (count := one.system.sizes()["num_taps"]) == 1:
        return "The channel is one tap on the time samples." + scaling
    pulse = "Zak-OTFS's filters" if _is_zak(one) else f"a raised-cosine pulse of roll-off {shown(values['rolloff'])}"
    return (
        f"The channel acts on the time samples as {count} taps, through {pulse} with a bulk delay of "
        f"{shown(values['precursor'])} samples.{scaling}"
    )


def _antennas(one: _Subject) -> str:
    values = dict(one.tables.get("antennas", {"num_tx": 1, "num_rx": 1}))
    counts = values.pop("num_tx"), values.pop("num_rx")
    if counts == (1, 1) and not values.get("user_powers_db"):
        return "Each end has one antenna." * ("grid" in one.tables)
    return (
        f"The link has {shown(counts[0])} x {shown(counts[1])} antennas, transmit by receive. The SNR is that of "
        "one stream of bits at one receive antenna, and counts all the transmit antennas that the stream's scheme "
        f"spans. Further settings: {settings_text(values)}."
    )


def _impairments(one: _Subject) -> str:
    values = one.tables.get("impairments", {})
    offset, width = values.get("frequency_offset_hz", 0), values.get("linewidth_hz", 0)
    layers = settings_text({name: values.get(name) or None for name in ("before_channel", "after_channel")})
    sentences = [f"Further layers act on the time samples: {layers}."] * bool(layers)
    if offset or width:
        sentences.append(
            f"The receiver's oscillator has a frequency offset of {shown(offset)} Hz and Wiener phase noise of "
            f"linewidth {shown(width)} Hz. Unless it is estimated, the receiver's channel "
            f"{'includes' if values['known'] else 'lacks'} them."
        )
    return " ".join(sentences)


def _amplifier(one: _Subject) -> str:
    if not (values := one.tables.get("amplifier")):
        return ""
    phase = (
        f" Its phase shift grows to {shown(values['max_phase_deg'])} degrees, with an exponent of "
        f"{shown(values['phase_exponent'])}."
    )
    keys = one.system.settings["amplifier"]
    is_filtered = pulse_of(one.system.grid, keys["pulse"], one.system.channel.rolloff, keys["oversampling"])
    pulse = f"a pulse that is cut at {shown(values['span'])} samples" if is_filtered else "rectangular OFDM symbols"
    return (
        f"A Rapp amplifier of smoothness {shown(values['smoothness'])} acts on the signal, which has {pulse} and is "
        f"oversampled {shown(values['oversampling'])} times. It saturates {shown(values['backoff_db'])} dB above the "
        f"mean input power.{phase * bool(values['max_phase_deg'])} The SNR counts its input, at a gain of 1 for small "
        "signals. The receiver takes its Bussgang gain as part of the channel, and its distortion as noise."
    )


def _synchronisation(one: _Subject) -> str:
    if not (values := one.tables.get("sync")):
        return ""
    further = settings_text({key: values[key] for key in ("preamble_length", "max_frequency_offset_hz")})
    return (
        f"Each frame comes late by up to {shown(values['max_timing_offset'])} samples. The receiver finds its start "
        "and its frequency offset from a pseudo-random preamble, and refines the offset with any pilot. Eb/N0 and the "
        "spectral efficiency include the preamble." + f" Further settings: {further}." * bool(further)
    )


def _snr(one: _Subject) -> str:
    definition = _DEFINITIONS[one.tables["link"]["snr"]]
    return (
        definition
        if "grid" in one.tables
        else f"The model defines the SNR, and calls it `{one.tables['link']['snr']}`."
    )


def _sampling(one: _Subject) -> str:
    link = one.tables["link"]
    if one.system.sizes()["is_bound"]:
        return "The bound is averaged over random draws, each of which counts as a frame."
    text = "The frames are drawn by plain Monte Carlo simulation"
    if link["importance_sampling"]:
        text = "Importance sampling draws bad channels more often than they occur, and weights each frame to undo that"
    text += f". A batch has {link['batch_size']:,} frames, the seed is {link['seed']}, and numbers have "
    text += f"{link['precision']} precision."
    text += " Points that showed an error floor were run again with plain sampling." * one.has_left_weights
    return text + " Every SNR uses the same random numbers." * bool(link.get("same_frames"))


def _stopping(one: _Subject) -> str:
    budget, rules = one.curve.budget, []
    if budget.target_frame_errors and budget.target_frame_errors < budget.max_frames:
        rules.append(f"once {budget.target_frame_errors:,} frames are in error")
    if budget.relative_precision:
        rules.append(f"once half the BER's interval is {100 * budget.relative_precision:g}% of the BER")
    early = " or ".join(rules) + f", but not before {budget.min_frames:,} frames" * bool(budget.min_frames)
    early = f" {early}, and otherwise" * (bool(rules) and budget.min_frames < budget.max_frames)
    text = f"A point stops{early} at {budget.max_frames:,} frame{'s' * (budget.max_frames > 1)}"
    text += f" or after {budget.max_seconds:g} seconds." if budget.max_seconds else "."
    for name in ("ber", "bler"):
        if rate := getattr(budget, f"target_{name}"):
            text += f" A curve ends at its first point with a {name.upper()} of {rate:g} or less."
        if rate := getattr(budget, f"find_{name}"):
            text += (
                f" That holds for the two points around a {name.upper()} of {rate:g}. The others stop once their "
                "interval excludes that rate."
            )
    return text


def _metrics(one: _Subject) -> str:
    return " ".join(
        text for name, text in _METRICS.items() if name in one.curve.metrics and not one.system.sizes()["is_bound"]
    )


_SECTIONS: dict[str, list[Callable[[_Subject], str]]] = {
    "Transmitter": [_model, _frame, *map(_part, ("waveform", "scheme", "pilot", "code")), _amplifier, _efficiency],
    "Channel": [_channel, _taps, _antennas, _impairments],
    "Receiver": [_synchronisation, _part("csi"), _part("detector")],
    "SNR": [_snr],
    "Simulation": [_sampling, _stopping, _metrics, lambda _: _INTERVALS],
}


def _subjects(scenario: Scenario, results: Results) -> list[_Subject]:
    table, _, key = (scenario.over or "").partition(".")
    subjects, records = [], {curve.label: curve for curve in results.curves}
    for curve in scenario.curves:
        has_left = any(point.abandoned.frames for point in records[curve.label].points())
        for x, system in curve.systems.items():
            values = Values(
                one.settings[table][key] for one in curve.systems.values() if key in one.settings.get(table, {})
            )
            swept = {table: system.settings[table] | {key: values}} if values else {}
            subjects.append(_Subject(curve, x, system, system.settings | swept, has_left))
    return subjects


def _paragraph(subjects: list[_Subject], topic: Callable[[_Subject], str], over: str | None) -> str:
    """One text if it holds for all curves, and else a list of the texts with their curves."""
    owners: dict[str, dict[str, list[float | None]]] = {}
    for one in subjects:
        owners.setdefault(topic(one), {}).setdefault(one.curve.label, []).append(one.x)
    if len(owners) == 1:
        return next(iter(owners))
    counts, lines = {one.curve.label: len(one.curve.systems) for one in subjects}, []
    for text, curves in owners.items():
        names = [
            f"**{markdown(label)}**" + (f" at `{over}` = {shown(values)}" if len(values) < counts[label] else "")
            for label, values in curves.items()
        ]
        lines += [f"- {'; '.join(names)}: {text}"] * bool(text)
    return "\n".join(lines)


def _software(results: Results) -> str:
    sentences = []
    for number, versions in enumerate(results.versions):
        names = [
            f"{name} {version}" + " [@hoydis2022]" * (name in ("sionna", "sionna-no-rt"))
            for name, version in versions.items()
        ]
        sentences.append(f"{'Later frames' if number else 'The frames'} were simulated with {', '.join(names)}.")
    return " ".join(sentences)


def _cautions(scenario: Scenario, results: Results) -> list[str]:
    """What makes the text untrue of some counts."""
    lines, labels = [], [curve.label for curve in scenario.curves]
    for curve in results.curves:
        points = curve.points()
        problems = ["is no longer in the scenario, and is not described here"] * (curve.label not in labels)
        problems += ["has unfinished points"] * any(point.stopped_by is None for point in points)
        is_longer = any(point.tally.frames > curve.budget["max_frames"] for point in points)
        problems += ["has points from an earlier run with more frames than the rule below allows"] * is_longer
        problems += [f"has points with the note: {age}" for age in curve.corrections()]
        lines += [f"- **{markdown(curve.label)}** {problem}." for problem in problems]
    return ["## Before you publish", "\n".join(lines)] * bool(lines)


def methods(scenario: Scenario, results: Results) -> tuple[str, str]:
    """The texts of ``methods.md`` and ``methods.bib``, for the `results` of a run of `scenario`."""
    subjects = _subjects(scenario, results)
    blocks = [f"# Methods{f': {markdown(scenario.title)}' * bool(scenario.title)}", *_cautions(scenario, results)]
    for heading, topics in _SECTIONS.items():
        paragraphs = list(filter(None, (_paragraph(subjects, topic, scenario.over) for topic in topics)))
        blocks += [f"## {heading}", *paragraphs] * bool(paragraphs)
    text = "\n\n".join([*blocks, "## Software", _software(results)]) + "\n"
    citation = r"\[@([\w:-]+)\]"
    cited = re.sub(f"(?:{citation})+", lambda found: f"\\cite{{{','.join(re.findall(citation, found[0]))}}}", text)
    return cited, "\n".join(entry for key, entry in _works().items() if key in re.findall(citation, text))


def save_methods(scenario: Scenario, results: Results, folder: Path) -> None:
    write_own(folder, dict(zip(METHODS_NAMES, map(str.encode, methods(scenario, results)))))
