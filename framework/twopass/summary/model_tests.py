"""What a run's summary says of the two-pass models themselves."""

from collections.abc import Iterable, Iterator

from twopass.run_folder.section import Section
from twopass.text import listed, plain_table
from twopass.two_pass.diagnostic_tables import findings

_NU = {"uncorrected": "nu", "estimate": "nu_corrected", "std_error": "std_error"}


def model_test_lines(sections: Iterable[Section]) -> Iterator[str]:
    """For each last fit that has diagnostics: what they found, and both estimates of nu."""
    for section in sections:
        # Strategies with the same first pass agree, and share an entry.
        names_by_lines: dict[tuple[str, ...], list[str]] = {}
        for name, rows in section.rows("diagnostics").groupby("strategy", sort=False):
            if (rows["trust"] == "none").all():
                continue
            lines = [f"  {sentence}" for sentence in findings(rows)]
            nu = section.rows(
                "corrected_estimates", strategy=name, parameter="nu_corrected", term="const"
            )
            if len(nu):
                shown = nu[["factor", *_NU]].rename(columns=_NU)
                lines.append(plain_table(shown, dict.fromkeys(_NU.values(), ".5f"), indent="    "))
            names_by_lines.setdefault(tuple(lines), []).append(name)
        for said, names in names_by_lines.items():
            yield from ("", f"{listed(names, len(names))}, on {section.title}", *said)
