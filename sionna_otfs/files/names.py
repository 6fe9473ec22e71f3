"""What the heading of a column, or the name of a variable, stands for."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

# Spellings are patterns for a heading's letters and digits. Each unit has one, and its size in SI units.
UNITS = {
    "s": ("seconds?", 1.0),
    "ms": ("ms|msec|milliseconds?", 1e-3),
    "us": ("us|usec|microseconds?", 1e-6),
    "ns": ("ns|nsec|nanoseconds?", 1e-9),
    "hz": ("hz|hertz", 1.0),
    "khz": ("khz", 1e3),
    "rad": ("rad|radians?", 1.0),
    "deg": ("deg|degrees?", math.pi / 180),
    "bins": ("bins?|taps?|samples?|index|indices|idx", 1.0),
}
PREFIX = "(?:path|tap|ray|channel|relative|excess|complex|received|rx)*"
_AMPLITUDE, _MEAN = "(?:gain|amplitude|magnitude|coef|coeff|coefficient|chancoef)s?", "(?:average|avg|mean)?"
_WORDS = {"re": "real", "im": "imag", "imaginary": "imag", "sec": "s", "degrees": "deg", "tau": "delay"}


def _with_units(quantity: str, stem: str, units: Sequence[str] = ("rad", "deg")) -> dict[str, str]:
    return {f"{quantity}_{unit}": f"(?:{stem})(?:in)?(?:{UNITS[unit][0]})" for unit in units} | {quantity: stem}


def _angle_of_arrival(quantity: str, short: str, words: str) -> dict[str, str]:
    return _with_units(quantity, f"{short}|(?:aoa|doa|arrival)(?:{quantity}|{words})|{quantity}(?:aoa|ofarrival)?")


# For each role, the names that can fill it with their spellings, the preferred ones first.
NAMES = {
    "gain": {
        "gain": f"{_AMPLITUDE}(?:abs|mag|magnitude|lin|linear|complex)?",
        "gain_real": f"(?:{_AMPLITUDE}|h)?real(?:part)?|real(?:gain|h)",
        "gain_db": f"{_MEAN}{_AMPLITUDE}(?:in)?db",
        "power_db": f"(?:{_MEAN}powers?|pdp)(?:in)?dbw?",
        "power_dbm": f"{_MEAN}powers?(?:in)?dbm",
        "loss_db": "(?:loss|attenuation)(?:in)?db",
        "power_linear": f"(?:{_MEAN}powers?|pdp)(?:lin|linear|w|watts?)",
        "power": "powers?|pdp",
    },
    "gain_imag": {"gain_imag": f"(?:{_AMPLITUDE}|h)?imag(?:part)?|imag(?:gain|h)"},
    "phase": _with_units("phase", "(?:gain)?phases?|gainangle"),
    "delay": _with_units("delay", "delays?|toa|timeofarrival", ("s", "ms", "us", "ns", "bins")),
    "doppler": _with_units("doppler", "dopplers?(?:shifts?|freqs?|frequency|frequencies)?", ("hz", "khz", "bins")),
    "range_rate": {"range_rate_mps": "rangeratemps"},
    "k_factor": {"tap_k_factor_db": "tapkfactordb", "tap_k_factor_linear": "tapkfactorlinear"},
    "max_doppler": {"max_doppler_hz": "maxdopplerhz"},
    "direct_doppler": {"direct_doppler_hz": "directdopplerhz"},
    "azimuth": _angle_of_arrival("azimuth", "aoa|angleofarrival|arrivalangle", "az|phi"),
    "vertical": _angle_of_arrival("zenith", "zoa", "theta") | _angle_of_arrival("elevation", "eoa", "el"),
}
POWERS = ("gain_db", "power_db", "power_dbm", "loss_db", "power_linear")
FADING = ("k_factor", "max_doppler", "direct_doppler")  # the roles that only a power-delay profile has
_UNITLESS = {"power", "phase", "delay", "doppler", "azimuth", "zenith", "elevation"}  # which are refused
# A heading that is one of these as it stands goes before any other spelling, and two for one role contradict.
_FOREMOST = re.compile("gain(_real|_imag|_db)?|power_db|phase_(rad|deg)|delay_[mun]?s|doppler_k?hz")
_PATTERNS = {name: pattern for names in NAMES.values() for name, pattern in names.items()}
_SPELLINGS = re.compile(PREFIX + "(?:" + "|".join(f"(?P<{name}>{text})" for name, text in _PATTERNS.items()) + ")")
# Switches and texts of MATLAB's channels, which also say how a profile fades.
_SETTINGS = ("dopplerspectrum", "fadingdistribution", "hasloscluster", "normalizepathgains", "delayprofile")
_NUMBERED = "(?:id|index|idx|no|nr|num|number|name|label)?"
_LIKE_CHANNEL = f"(?:channel)?(?:reali[sz]ation|snapshot|drop|trial|frame|link|user|ue|rx|receiver){_NUMBERED}"
_IGNORED = "ignored "  # before a heading that the user has set aside


class Program(NamedTuple):
    """A well-known program, which fixes the units of its names. They count only where all its `marks` stand together.

    Both dictionaries give our name for one of the program's, or an empty text where its spelling already tells that.
    """

    name: str
    marks: dict[str, str]
    others: dict[str, str]
    rows_are_channels: bool = False  # even where a row, or an element of a struct array, is a single path


_PROGRAMS = (
    Program(
        "MATLAB's OTFS example",
        {"pathgains": "", "pathdelays": "delay_bins"},
        {"pathdopplers": "doppler_bins", "pathdopplerfreqs": "doppler_hz"},
    ),
    Program(
        "MATLAB's fading channels",
        {"averagepathgains": "power_db", "pathdelays": "delay_s"},
        {
            "kfactor": "tap_k_factor_linear",
            "kfactorfirsttap": "tap_k_factor_db",
            "kfactorfirstcluster": "tap_k_factor_db",
            "maximumdopplershift": "max_doppler_hz",
            "directpathdopplershift": "direct_doppler_hz",
        },
    ),
    Program("the Monash scripts", {"gi": "gain", "li": "delay_bins", "ki": "doppler_bins"}, {}),
    Program(
        "DeepMIMO 4",
        {"power": "power_db", "phase": "phase_deg", "delay": "delay_s", "aoaaz": "azimuth_deg"},
        {"doppler": "doppler_hz", "aoael": "zenith_deg"},  # in spite of its name, it counts from the vertical
        rows_are_channels=True,
    ),
    Program(
        "DeepMIMO 2 and 3",
        {"power": "power_linear", "phase": "phase_deg", "toa": "delay_s", "doaphi": "azimuth_deg"},
        {"doatheta": "zenith_deg", "dopplervel": "range_rate_mps"},
        rows_are_channels=True,
    ),
    Program("Sionna RT", {"phir": "azimuth_rad", "thetar": "zenith_rad"}, {}),
    Program("Sionna", {"a": "gain", "delay": "delay_s"}, {"doppler": "doppler_hz"}),
    Program("QuaDRiGa", {"coeff": "", "delay": "delay_s"}, {}, rows_are_channels=True),
)


def plain_name(heading: str) -> str:
    """``"Delay (µs)"`` to ``"delay_us"``. Accents stay, so that a garbled µ cannot leave seconds behind."""
    text = unicodedata.normalize("NFKC", heading[:200]).lower().replace("\u03bc", "u").replace("°", " deg")
    return "_".join(_WORDS.get(word, word) for word in re.findall(r"[a-z0-9à-ö]+", text) if word != "shift")


def _letters(heading: str) -> str:
    """The name in one word. The unit s is spelt out, so that it is no plural."""
    return re.sub(r"_s$", "seconds", plain_name(heading)).replace("_", "")


def is_unit(cell: str) -> bool:
    """Whether the cell is a unit alone, as in a row of units below the headings."""
    known = "|".join(pattern for pattern, _ in UNITS.values()) + "|s|db[mw]?|linear|kmh|percent"
    return bool(re.fullmatch(known, _letters(cell.replace("%", "percent"))))


def with_units(headings: Iterable[str], units: Iterable[str]) -> list[str]:
    """The headings, each followed by the unit that stands below it, unless it already ends in that."""
    return [
        f"{heading} {unit}"
        if is_unit(unit) and plain_name(unit) not in plain_name(heading).split("_")[-1:]
        else heading
        for heading, unit in zip(headings, itertools.chain(units, itertools.repeat("")))
    ]


def is_channel(heading: str) -> bool:
    """Whether the heading says "channel", where others such as "snapshot" only suggest it."""
    return bool(re.fullmatch(f"(?:channel|chan|ch){_NUMBERED}", _letters(heading)))


def _meanings(headings: Sequence[str]) -> tuple[list[str | None], list[Program]]:
    keys = [_letters(heading) for heading in headings]
    programs = [program for program in _PROGRAMS if program.marks.keys() <= set(keys)]
    fixed = {key: name for program in programs[::-1] for key, name in (program.marks | program.others).items()}
    return [fixed.get(key) or getattr(_SPELLINGS.fullmatch(key), "lastgroup", None) for key in keys], programs


def likeness(headings: Sequence[str]) -> tuple[bool, int, int]:
    """Whether a gain and a delay are named, one of them in full. Then how many quantities are, in full and at all."""
    names = set(filter(None, _meanings(headings)[0]))
    gains, delays = (names.intersection(NAMES[role]) for role in ("gain", "delay"))
    return bool(gains and delays and (gains | delays) - _UNITLESS), len(names - _UNITLESS), len(names)


@dataclass
class Selection:
    """The part that each heading plays.

    Attributes
    ----------
    name, heading : What fills each role, such as ``"delay_ns"`` and ``"Delay (ns)"`` for ``"delay"``.
    labels : The headings that tell channels apart.
    ignored : All others.
    program : Whose units are assumed. Its name is empty if there is none.
    settings : The heading of each switch or text that says how a power-delay profile fades.
    is_profile : Whether the file has powers and no phases.
    """

    name: dict[str, str]
    heading: dict[str, str]
    labels: list[str]
    ignored: list[str]
    program: Program
    settings: dict[str, str]
    is_profile: bool

    def ignored_like(self, pattern: str) -> list[str]:
        """The headings that the user has not set aside, that are not used, and in which the pattern is found."""
        return [text for text in self.ignored if re.search(pattern, _letters(text)) and not text.startswith(_IGNORED)]


def select(headings: Sequence[str], has_settings: bool = False) -> Selection:
    """Choose a heading for each role. Nothing but the names is looked at, so that the rest need not be read.

    Only a file of variables `has_settings`. In a table, a column of that name is ignored with a warning.
    """
    meanings, programs = _meanings(headings)
    chosen: dict[str, str] = {}
    used: dict[str, str] = {}
    for role, names in NAMES.items():
        order = sorted(names, key=_UNITLESS.__contains__)
        ranked = sorted(
            (-1 if _FOREMOST.fullmatch(plain_name(heading)) else order.index(name), place, name, heading)
            for place, (name, heading) in enumerate(zip(meanings, headings))
            if name is not None and name in names
        )
        is_profile = chosen.get("gain") in POWERS and "phase" not in chosen
        needless = dict.fromkeys(FADING, not is_profile) | {
            "range_rate": "doppler" in chosen,
            "gain_imag": chosen.get("gain") != "gain_real",
            "phase": "gain_imag" in chosen,
            "azimuth": "doppler" in chosen,
            "vertical": "azimuth" not in chosen,
        }
        if ranked and not needless.get(role):
            if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
                raise ValueError(f"{ranked[0][3]!r} and {ranked[1][3]!r} both give the {role}. Remove one.")
            chosen[role], used[role] = ranked[0][2:]
    labels = (
        [heading for heading in headings if plain_name(heading) == "channel"]
        or list(filter(is_channel, headings))
        or [heading for heading in headings if re.fullmatch(_LIKE_CHANNEL, _letters(heading))]
    )
    if repeated := [heading for heading in labels if labels.count(heading) > 1]:
        raise ValueError(f"Two columns are named {repeated[0]!r}. Remove one.")
    own = [one for one in programs if any((one.marks | one.others).get(_letters(text)) for text in used.values())]
    settings = {
        _letters(text): text for text in headings if is_profile and has_settings and _letters(text) in _SETTINGS
    }
    ignored = [text for text in headings if text not in (*used.values(), *labels, *settings.values())]
    return Selection(chosen, used, labels, ignored, own[0] if own else Program("", {}, {}), settings, is_profile)


class Renaming:
    """The user's mapping from a file's headings to our names. It is applied before anything else is read."""

    def __init__(self, columns: Mapping[str, str] | None = None, setting: str = "columns") -> None:
        known = _PATTERNS.keys() - _UNITLESS | {"channel", "ignore"}
        if not isinstance(columns or {}, Mapping) or not all(isinstance(heading, str) for heading in columns or {}):
            raise ValueError(f'{setting} must map headings to names, as in {{"Tau": "delay_ns"}}, not {columns!r}.')
        self._names, self._setting = {}, setting
        for heading, name in (columns or {}).items():
            if not isinstance(name, str) or name not in known:
                fix = "The file's heading comes first, and our name second." if heading in known else ""
                fix = fix or f"The names are {', '.join(sorted(known))}."
                raise ValueError(f"{setting} maps {heading!r} to {name!r}, which is not a known quantity. {fix}")
            self._names[self._key(heading)] = _IGNORED + heading if name == "ignore" else name
        self.advice = f"Or say what the file's own names stand for, with {setting}."
        self.notes = [
            f"{heading} is taken for {name}." for heading, name in (columns or {}).items() if name != "ignore"
        ]

    @staticmethod
    def _key(heading: str) -> str:
        return "".join(unicodedata.normalize("NFKC", heading[:200]).casefold().split()).lstrip("#%")

    def __call__(self, headings: Iterable[str]) -> list[str]:
        return [self._names.get(self._key(heading), heading) if self._names else heading for heading in headings]

    def check(self, names: Selection) -> None:
        """Refuse a renaming that has had no effect."""
        for heading, name in self._names.items():
            if name not in (names.ignored if name.startswith(_IGNORED) else (*names.heading.values(), *names.labels)):
                problem = 'another column takes its place. Map that one to "ignore"' if name in names.ignored else ""
                problem = problem or "the file has no such heading beside its paths"
                raise ValueError(f"{self._setting} names {heading!r}, but {problem}.")
