"""Each kind, format and antenna count is built and traced. `benchmarks.cover` runs every pair of them."""

import warnings

from benchmarks.cover import Cover, faults, label, system_of
from sionna_otfs.scenario.registry import FAMILIES, Registry
from sionna_otfs.sweep.batches import simulate
from sionna_otfs.sweep.schedule import Task


def test_every_registered_class_is_built_and_traced_in_some_system(tmp_path):
    systems, registry, failures = Cover(tmp_path, pairwise=False).systems, Registry(), []
    for family in FAMILIES:
        used = {registry.loaded(family, tables[family]["kind"]) for tables in systems}
        assert used == {registry.loaded(family, name) for name in registry.names(family)}
    for tables in systems:
        try:
            with warnings.catch_warnings(action="ignore"):
                simulate(Task("cover", "", system_of(tables), 10.0, -1, frames=0))
        except Exception as error:
            failures.append(f"{label(tables)}: {str(error)[-400:]}")
    assert not failures, "\n\n".join(failures)


def test_the_cover_finds_a_rise_and_a_false_floor():
    def row(errors, frames_in_error):
        ber = errors / 96_000
        counts = {"frames": 96, "bits": 1000, "bit_errors": errors, "frame_errors": frames_in_error, "note": ""}
        return counts | {"ber": ber, "ber_low": 0.7 * ber, "ber_high": 1.3 * ber or 0.016}

    start, clean = [row(30_000, 96), row(900, 60)], row(0, 0)
    assert list(faults([*start, row(20, 2), row(20, 2)], clean, False)) == []
    assert list(faults([*start, clean, row(500, 40)], None, True)) == ["rises"]
    assert list(faults([*start, row(500, 40), row(500, 40)], row(100, 9), False)) == []
    assert "has a floor" in next(faults([*start, row(500, 40), row(500, 40)], clean, False))
