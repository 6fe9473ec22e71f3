"""The kinds that come with the package, written as a plugin's entry points are. A family's first is its default."""

from ..channel.span import PROFILES, SATELLITE_PROFILES, STANDARD_SPANS

BUILT_IN = {
    "waveform": {
        "otfs": "core.waveform:OTFS",
        "afdm": "waveform.afdm:AFDM",
        "ocdm": "waveform.ocdm:OCDM",
        "otsm": "waveform.otsm:OTSM",
        "ofdm": "link.kinds.ofdm:OFDM",
        "ofdm-im": "link.kinds.waveform:Subcarriers",
        "dft-s-ofdm": "link.kinds.waveform:SpreadSubcarriers",
        "zak": "link.kinds.shaped:Zak",
        "oddm": "link.kinds.shaped:ODDM",
    },
    "scheme": {
        **dict.fromkeys(("delay", "doppler", "unit", "dual", "none"), "mapping.kinds:Indexed"),
        "custom": "mapping.kinds:Custom",
        "codebook": "mapping.kinds:Codebook",
    },
    "pilot": {
        "none": "waveform.kinds:NoPilot",
        "embedded": "waveform.kinds:Embedded",
        "superimposed": "waveform.kinds:Superimposed",
    },
    "channel": {
        "random": "channel.kinds.in_samples:Random",
        "fixed": "channel.kinds.in_samples:Fixed",
        "file": "channel.kinds.file:File",
        "targets": "sensing.kinds:Targets",
        "awgn": "channel.kinds.in_samples:Awgn",
        **dict.fromkeys(map(str.lower, PROFILES), "channel.kinds.standard:Profile"),
        **{name.lower(): f"channel.kinds.standard:{name[:3]}" for name in STANDARD_SPANS if "NTN" not in name},
        **dict.fromkeys(map(str.lower, SATELLITE_PROFILES), "channel.kinds.satellite:SatelliteTDL"),
    },
    "csi": {
        "perfect": "estimation.kinds:Perfect",
        "bounded": "estimation.kinds:Bounded",
        "gaussian": "estimation.kinds:Gaussian",
        "threshold": "estimation.kinds:Threshold",
        "smoothed": "estimation.kinds:Smoothed",
        "paths": "estimation.kinds:PathSearch",
        "model-free": "estimation.kinds:ModelFree",
        "ls": "estimation.kinds:LS",
    },
    "detector": {
        "ep": "detection.kinds.linear:EP",
        "mljsapd": "detection.kinds.messages:MLJSAPD",
        "cmpd": "detection.kinds.messages:CMPD",
        "mp": "detection.kinds.messages:MP",
        "lmmse": "detection.kinds.linear:LMMSE",
        "mmse_ml": "detection.kinds.linear:MMSEML",
        "mrc": "detection.kinds.rake:MRC",
        "ml": "detection.kinds.references:ML",
        "genie": "detection.kinds.references:Genie",
        "union_bound": "analysis.kinds:Bound",
    },
    "code": {
        "none": "link.kinds.codes:NoCode",
        "ldpc": "link.kinds.codes:LDPC",
    },
}
# Other names that a scenario may use for them, without case or punctuation
ALIASES = {
    "waveform": {"zakotfs": "zak"},
    "scheme": {"deim": "delay", "doim": "doppler", "randomim": "unit", "imotfs": "unit", "dualmode": "dual"}
    | dict.fromkeys(("otfs", "plain"), "none"),
}
