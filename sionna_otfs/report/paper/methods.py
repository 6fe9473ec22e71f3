"""A run's methods in one paragraph, and the works that it cites. The numbers are in the table of parameters."""

import inspect
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from ... import __version__
from ...core.kind import Kind
from ...results.folder import write_own
from ...results.record import Results
from ...scenario.curves import Curve, Scenario
from ...scenario.plain import Plain
from ...scenario.registry import built_in_kinds
from ...scenario.system import System
from ...sweep.own.system import ModelSystem
from ...waveform.shaped import pulse_of
from .latex import latex, markdown
from .parameters import ParameterTable, listed, shown

METHODS_NAMES = "methods.md", "methods.tex", "methods.bib", "parameters.md", "parameters.tex"
_WORKS = Path(__file__).with_name("works.bib")
_NOUNS = {"csi": "receiver's CSI"}
_MOST_NAMED = 3  # curves that a sentence names. The table tells any more apart
_CITATION = r"\[@([\w:-]+)\]"
_DEFINITIONS = {
    "symbol": "The SNR is 1/N0, for symbols of unit mean energy and complex noise of variance N0.",
    "average": "The SNR is the mean energy of a unit of the grid, pilots and empty units included, over the noise "
    "variance.",
    "ebno": "The SNR is Eb/N0, where Eb includes the energy of any prefixes and pilots.",
}
_METRICS = {
    "rate": "The achievable rate is the generalised mutual information between the sent bits and the detector's LLRs.",
    "throughput": "The throughput counts the information bits of correct blocks, for each second and each hertz of "
    "the band that the pulse occupies.",
    "sensing": "A radar that knows the sent frame and the number of targets finds them with a matched filter, and "
    "refines them together by least squares.",
    "time": "The time for a frame is that of the whole link on one worker, without compiling.",
}
_INTERVALS = "Error bars are 95% confidence intervals that take frames as the independent trials."


def _works() -> dict[str, str]:
    """By key, the BibTeX entry of each work that the library's parts cite."""
    text = _WORKS.read_text().replace("VERSION", __version__)
    return {found[1]: found[0] for found in re.finditer(r"^@\w+\{(\w+),.*?^\}\n", text, re.M | re.S)}


def _keys_in(references: str) -> list[str]:
    """Those of the works that a docstring's references name.

    >>> _keys_in("Céspedes et al. (2014), Thaj and Viterbo (2020), 3GPP TR 38.901, and Smith (1999).")
    ['cespedes2014', 'thaj2020', 'tr38901']
    """
    text = unicodedata.normalize("NFKD", references).encode("ascii", "ignore").decode().lower()
    found = re.findall(r"(\w+)(?: et al\.| and \w+)? \((\d{4})\)|\b(t[rs]) (\d\d)\.(\d{3})", text)
    return [key for parts in found if (key := "".join(parts)) in _works()]


def _in_sentence(text: str) -> str:
    """With a small first letter, unless it starts with a name or an abbreviation."""
    is_word = re.match(r"(?!Rayleigh|Rice|Rician|Gauss|Jakes|Zak|Doppler)[A-Z](?:[a-z]+\b(?!'s)| )", text)
    return text[0].lower() + text[1:] if is_word else text


def _from_docstring(table: str, name: str, docstring: str | None) -> str:
    text = inspect.cleandoc(docstring or "")
    summary = re.split(r"(?<!\bal)\.(?: (?=[A-Z])|$)", " ".join(text.split("\n\n")[0].split()))[0]
    summary = _in_sentence(summary)
    references = "".join(re.findall(r"^References\n-+\n(.*?)(?:\n\n|\Z)", text, re.M | re.S))
    keys = _keys_in(references)
    source = "".join(f"[@{key}]" for key in keys) or (
        f"after {' '.join(references.split()).rstrip('.')}" * bool(references)
    )
    words = [f"The {_NOUNS.get(table, table)} is {markdown(name)}", f"({summary})" * bool(summary), source]
    return " ".join(filter(None, words)) + "."


def _kind(system: System, table: str) -> Kind | None:
    if not isinstance(system, ModelSystem):
        return system.part(table)
    kind = built_in_kinds(table).get(system.kind(table)) if table not in system.docstrings else None
    return None if kind is None else kind.model_construct(**system.options(table))


def _part(system: System, table: str) -> str:
    if "kind" not in (values := system.settings.get(table, {})):
        return ""
    kind, name = _kind(system, table), system.kind(table)
    if kind is not None and "sentence" in vars(type(kind)):  # an inherited one would describe the parent's algorithm
        template = type(kind).sentence(kind, system)
        return re.sub(r"\{(\w+)\}", lambda at: markdown(shown(values[at[1]])) if at[1] in values else at[0], template)
    if isinstance(system, ModelSystem):
        return _from_docstring(table, name, system.docstrings.get(table))
    target = system.target(table) if isinstance(kind, Plain) else type(kind)
    docstring = target.__doc__ if inspect.isclass(target) or inspect.isroutine(target) else None
    return _from_docstring(table, name if table in system.plugins else name.upper(), docstring)


def _model(system: System) -> str:
    if "grid" in system.settings:
        return ""
    return f"The link is the model {markdown(system.kind('model'))}, which defines its own SNR."


def _short_prefix(system: System) -> str:
    sizes = system.sizes()
    if "grid" not in system.settings or sizes["num_taps"] - 1 <= sizes["prefix_length"]:
        return ""
    return "The prefix is shorter than the channel, and the interference between symbols and frames is simulated."


def _oscillator(system: System) -> str:
    values = system.settings.get("impairments", {})
    if not (values.get("frequency_offset_hz") or values.get("linewidth_hz")):
        return ""
    is_told = values["known"] and system.kind("csi") in (
        "perfect",
        "bounded",
        "gaussian",
        "CSIError",
        "GaussianCSIError",
    )
    return (
        f"The receiver is {'' if is_told else 'not '}told of its oscillator's frequency offset and Wiener phase noise."
    )


def _amplifier(system: System) -> str:
    if not (keys := system.settings.get("amplifier")):
        return ""
    is_filtered = pulse_of(system.grid, keys["pulse"], system.channel.rolloff, keys["oversampling"])
    signal = "filtered signal" if is_filtered else "rectangular OFDM symbols"
    return f"A Rapp amplifier acts on the oversampled {signal}, and the receiver takes its distortion as noise."


def _synchronisation(system: System) -> str:
    is_on = "sync" in system.settings
    return "The receiver finds each frame's start and frequency offset from a preamble." if is_on else ""


def _snr(system: System) -> str:
    if "grid" not in system.settings:
        return ""
    definition = _DEFINITIONS[system.settings["link"]["snr"]]
    return definition if system.num_pairs == 1 else f"{definition} It is that of one stream at one receive antenna."


def _sampling(system: System) -> str:
    if system.sizes()["is_bound"] or not system.settings["link"]["importance_sampling"]:
        return ""
    return "Importance sampling draws bad channels more often than they occur, and weights each frame to undo that."


_TOPICS: list[Callable[[System], str]] = [
    _model,
    *(partial(_part, table=table) for table in ("waveform", "scheme", "pilot", "code")),
    _amplifier,
    partial(_part, table="channel"),
    _short_prefix,
    _oscillator,
    _synchronisation,
    *(partial(_part, table=table) for table in ("csi", "detector")),
    _snr,
    _sampling,
]


def _sentences(curves: list[Curve], topic: Callable[[System], str]) -> Iterator[str]:
    """One if it holds for all curves, and else each with the curves that it holds for."""
    owners: dict[str, dict[str, None]] = {}
    for curve in curves:
        for system in curve.systems.values():
            owners.setdefault(topic(system), {})[curve.label] = None
    for text, labels in owners.items():
        if text and len(owners) > 1:
            is_whole = not any(labels.keys() & others.keys() for others in owners.values() if others is not labels)
            others = [curve.label for curve in curves if curve.label not in labels]
            where, named = ("For", list(labels)) if len(labels) <= _MOST_NAMED else ("Except for", others)
            names = listed([f"\u201c{markdown(label)}\u201d" for label in named or labels])
            where = f"{where} {names}" if is_whole and len(named) <= _MOST_NAMED else "For some curves"
            text = f"{where}, {_in_sentence(text)}"
        yield text


def _cautions(scenario: Scenario, results: Results) -> list[str]:
    """What makes the text untrue of some counts."""
    lines, labels = [], [curve.label for curve in scenario.curves]
    for curve in results.curves:
        points = curve.points()
        problems = ["is no longer in the scenario, and is not described here"] * (curve.label not in labels)
        problems += ["has unfinished points"] * any(point.stopped_by is None for point in points)
        is_longer = any(point.tally.frames > curve.budget["max_frames"] for point in points)
        problems += ["has points from an earlier run with more frames than the table allows"] * is_longer
        problems += [f"has points with the note: {age}" for age in curve.corrections()]
        if any(point.abandoned.frames for point in points):
            problems.append("has points that showed an error floor, and were run again without importance sampling")
        lines += [f"- **{markdown(curve.label)}** {problem}." for problem in problems]
    return ["## Before you publish", "\n".join(lines)] * bool(lines)


def _as_latex(text: str) -> str:
    """Of text that is escaped for Markdown."""
    with warnings.catch_warnings(action="ignore"):  # of other scripts, which `sionna-otfs table` warns of
        escaped = latex(re.sub(r"\\([^\w\s]|_)", r"\1", text)).replace("variance N0", "variance $N_0$")
    return " " * text.startswith(" ") + escaped + " " * text.endswith(" ")


def _cited(text: str, convert: Callable[[str], str]) -> str:
    """With one ``\\cite`` for each run of citations, and the text between them converted."""
    pieces = re.split(r"((?:\[@[\w:-]+\])+)", text)
    pieces[::2] = map(convert, pieces[::2])
    pieces[1::2] = (f"\\cite{{{','.join(re.findall(_CITATION, run))}}}" for run in pieces[1::2])
    return "".join(pieces)


def methods(scenario: Scenario, results: Results) -> tuple[str, str, str]:
    """The texts of ``methods.md``, ``methods.tex`` and ``methods.bib``, for the `results` of a run of `scenario`."""
    metrics = [text for name, text in _METRICS.items() if any(name in curve.metrics for curve in scenario.curves)]
    sentences = [
        "We simulated the link with sionna\\_otfs [@sionnaotfs], which is built on Sionna [@sionna].",
        *(text for topic in _TOPICS for text in _sentences(scenario.curves, topic)),
        *metrics,
        _INTERVALS,
        "The table of simulation parameters gives all values.",
    ]
    title = f"# Methods: {markdown(scenario.title)}" if scenario.title else "# Methods"
    paragraph, cautions = " ".join(filter(None, sentences)), _cautions(scenario, results)
    comments = "".join(f"% {line}\n" for block in cautions for line in block.splitlines())
    return (
        "\n\n".join([title, _cited(paragraph, str), *cautions]) + "\n",
        f"{comments}{_cited(paragraph, _as_latex)}\n",
        "\n".join(entry for key, entry in _works().items() if key in re.findall(_CITATION, paragraph)),
    )


def save_methods(scenario: Scenario, results: Results, folder: Path) -> None:
    table = ParameterTable.of(scenario, results)
    texts = *methods(scenario, results), table.markdown(), table.latex()
    write_own(folder, dict(zip(METHODS_NAMES, map(str.encode, texts), strict=True)))
