"""What each receiver can take on, checked without TensorFlow so that a scenario is refused at once."""

from ..mapping.scheme import IndexModulation

ML_MAX_BITS = 26
ML_MAX_UNITS = 128
ML_MAX_INDEX_BITS = 13


def check_ml(scheme: IndexModulation) -> None:
    """Refuse a frame that is too large to search."""
    sizes = (
        (scheme.num_bits, ML_MAX_BITS, "bits a frame"),
        (scheme.grid.num_units, ML_MAX_UNITS, "units a frame"),
        (scheme.num_index_bits_per_subframe, ML_MAX_INDEX_BITS, "index bits a subframe"),
    )
    for size, limit, what in sizes:
        if size > limit:
            raise ValueError(f"MLDetector searches up to {limit} {what}, and this scheme has {size}. Use EPDetector.")


def check_message_passing(scheme: IndexModulation, classical: bool = False) -> None:
    """Refuse a scheme that the factor graph does not describe."""
    if classical and scheme.num_blocks > 1:
        raise ValueError(
            f"MPDetector is for plain OTFS, but the scheme is kind={scheme.kind!r}. Use kind='none', or CMPD, "
            "which is the same iteration with empty units."
        )
    if scheme.kind == "dual":
        raise ValueError("Message passing cannot detect kind='dual'. Use EPDetector or LMMSEDetector.")


def check_smoothing(scheme: IndexModulation, max_doppler: float) -> None:
    """Refuse a Doppler shift that a pilot sample in each symbol cannot follow."""
    limit = scheme.grid.doppler_resolution * scheme.grid.num_doppler_bins / 2
    if max_doppler >= limit:
        raise ValueError(
            f"max_doppler={max_doppler:.0f} Hz is not below half the symbol rate, {limit:.0f} Hz. "
            "Use a wider subcarrier spacing."
        )
