"""What a run's summary says of the two-pass models themselves."""

from collections.abc import Iterator

from twopass.summary.verdict import Manifest, Tables, section_title
from twopass.text import listed, plain_table
from twopass.two_pass.diagnostic_tables import findings

_NU = {"uncorrected": "nu", "estimate": "nu_corrected", "std_error": "std_error"}


def model_test_lines(tables: Tables, manifest: Manifest) -> Iterator[str]:
    """For each last fit that has diagnostics: what they found, and both estimates of nu."""
    if "diagnostics" not in tables:
        return
    estimates = tables["corrected_estimates"]
    estimates = estimates[
        (estimates["parameter"] == "nu_corrected") & (estimates["term"] == "const")
    ]
    for (model, split), section in tables["diagnostics"].groupby(["model", "split"], sort=False):
        own = estimates[(estimates["model"] == model) & (estimates["split"] == split)]
        # Strategies with the same first pass agree, and share an entry.
        entries: dict[tuple[str, ...], list[str]] = {}
        for name, rows in section.groupby("strategy", sort=False):
            if (rows["trust"] != "none").any():
                nu = own.loc[own["strategy"] == name, ["factor", *_NU]].rename(columns=_NU)
                table = [plain_table(nu, dict.fromkeys(_NU.values(), ".5f"), indent="    ")]
                said = (f"  {sentence}" for sentence in findings(rows))
                entries.setdefault((*said, *table * bool(len(nu))), []).append(name)
        for lines, names in entries.items():
            where = section_title(model, split, manifest)
            yield from ("", f"{listed(names, len(names))}, on {where}", *lines)
