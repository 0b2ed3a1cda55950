"""A fit in a few lines that an ecologist can read."""

from typing import Any

import numpy as np

from flair_dask.analyses import tables
from flair_dask.analyses.checks.cautions import all_cautions, every_warning
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.taxon_names import keep_labels
from flair_dask.analyses.responses import discoveries
from flair_dask.analyses.responses.findings import Findings
from flair_dask.analyses.responses.signs import Signs
from flair_dask.analyses.responses.species_tests import Results
from flair_dask.printing import facts_as_html
from flair_dask.progress.activity import duration
from flair_dask.report.labels import telling_taxa

MOST_COVARIATES = 15
MOST_TAXA = 8


def facts(fit: StoredFit) -> dict[str, str]:
    metadata, settings = fit.metadata, fit.settings
    rounds, seconds = len(metadata.history), sum(record.seconds for record in metadata.history)
    ending = "converged" if metadata.converged else "NOT converged"
    flagged = [
        f"{count:,} {status.replace('_', ' ')}" for status, count in metadata.flagged.items()
    ]
    prior, chosen = fit.prior.describe(metadata), fit.prior.rank_choice
    species = f"{fit.p:,} species" + f" (summed to {metadata.summed_to})" * bool(metadata.summed_to)
    return {
        "size": f"{fit.n:,} samples × {species}, {metadata.presences:,} presences",
        "formula": fit.encoding.formula,
        **_nonempty("added", " ".join(group.note for group in metadata.added_groups)),
        "model": f"{settings.link} link, {prior}, {settings.calibration} calibration",
        **_nonempty("prior", prior_choice(fit)),
        "factors": f"k = {fit.k} ({chosen if settings.k is None else 'given'})",
        **_relatives(fit),
        "rounds": f"{ending} after {rounds} ({duration(seconds)})",
        **_abundance(fit),
        "flagged": ", ".join(flagged) or "no species",
        "draws": f"{metadata.draws:,}",
        "results": fit.location.url,
    }


def _nonempty(name: str, fact: str) -> dict[str, str]:
    return {name: fact} if fact else {}


def prior_choice(fit: StoredFit) -> str:
    """Empty if the call left no choice."""
    if not (reason := fit.metadata.prior_reason):
        return ""
    name = "the pooled prior" if fit.metadata.prior == "pooled" else "the published prior"
    return f"{name} was chosen, because {reason}"


def _abundance(fit: StoredFit) -> dict[str, str]:
    if not (part := fit.metadata.abundance):
        return {}
    outcome, held = part.outcome, part.presence_scores
    ending = "converged" if outcome.converged else "NOT converged"
    factors = f"{held} presence factor" + "s" * (held != 1)
    return {
        "reads": f"abundance given presence, on {factors} and {outcome.k - held} "
        f"of its own; {ending} after {len(outcome.history)} rounds"
    }


def _relatives(fit: StoredFit) -> dict[str, str]:
    if (shares := tables.tree_shares(fit)) is None:
        return {}
    text = f"{shares.sum():.0%} of the variation among species follows it"
    if len(shares) > 1:
        text += f" ({', '.join(f'{rank} {share:.0%}' for rank, share in shares.items())})"
    return {"tree": text}


def term_sizes(fit: StoredFit) -> dict[str, str]:
    table, sizes = tables.dependence(fit), {}
    for name, term in () if table is None else table.iterrows():
        levels = f"{term.levels:,} groups"
        if np.isfinite(term.range):
            levels = f"{term.levels:,} points, range {term.range:.3g} {term.unit}".rstrip()
        sizes[str(name)] = (
            f"{levels}; the species' random effects have sd {term.sd:.2f}; "
            f"{term.factor_share:.0%} of the factors' variance"
        )
    return sizes


def _keep_labels(fit: StoredFit, signs: Signs, findings: Findings | None) -> None:
    """Of every species that is named below. Each read alone would decode a chunk of names."""
    named = [signs.leaders.positions[0]]
    for part in filter(None, (findings, findings and findings.abundance)):
        named += map(_strongest, part.results)
    keep_labels(fit, np.concatenate(named))


def _strongest(results: Results) -> np.ndarray:
    """One position, or none if no species responds."""
    return results.strongest(1, discoveries.FDR)["position"]


def _test_lines(fit: StoredFit, findings: Findings | None) -> list[str]:
    if reason := fit.prior.why_untestable(fit.metadata):
        return ["", f"No tests. {reason}"]
    if not findings:
        return []
    parts = (
        {"presence": findings, "abundance": findings.abundance}
        if findings.abundance
        else {"": findings}
    )
    width = int(findings.terms["term"].str.len().max()) + 2
    lines = ["", "Does the community respond?"]
    for rows in zip(*(each.terms.itertuples() for each in parts.values()), strict=True):
        names = [rows[0].term, ""]
        for name, part, row in zip(names, parts, rows, strict=False):
            lines.append(f"  {name:<{width}}{part:<{11 * bool(part)}}{verdict(row)}")
        if rows[0].caution:
            lines.append(f"  {'':<{width}}Caution: {rows[0].caution}")
    lines += _species_lines(fit, parts, width)
    for part, each in parts.items():
        if each.taxa is not None and len(each.taxa):
            title = "Taxa that differ from the community" + f" in {part}" * bool(part)
            lines += ["", f"{title} (the clearest of {len(each.taxa):,})"]
            # A family of one genus ties with it, and rounding must not choose between them.
            taxa = each.taxa.assign(size=np.log(each.taxa["p_value"].clip(1e-300)).round(4))
            taxa = taxa.sort_values(["size", "rank"], ascending=[True, False], kind="stable")
            clearest = taxa.groupby("covariate", sort=False).head(2 // len(parts))
            lines += [
                f"  {row.covariate}: {row.rank} {row.taxon}, {_taxon_effect(row)} "
                f"({row.species:,} species)"
                for row in clearest.head(MOST_TAXA).itertuples()
            ]
    return lines


def _species_lines(fit: StoredFit, parts: dict[str, Findings], width: int) -> list[str]:
    """`parts` has one with no name, if the fit has no abundance."""
    tested = [each.tested for each in parts.values()]
    counts = f"{tested[0]:,} species tested, {fit.p - tested[0]:,} too rare"
    if len(parts) > 1:
        counts = "{:,} tested for presence, {:,} for abundance".format(*tested)
    lines = [
        "",
        f"Species that respond, at a {discoveries.FDR:.0%} false discovery rate ({counts})",
    ]
    if not any(tested):
        return lines
    gap = 11 * (len(parts) > 1)
    lines.append(f"  {'':<{width + gap}}{'species':>7}{'up':>7}{'down':>7}  strongest")
    by_part = (zip(each.terms.itertuples(), each.results, strict=True) for each in parts.values())
    for of_term in zip(*by_part, strict=True):
        for label, part, (row, results) in zip(
            [of_term[0][0].term, ""], parts, of_term, strict=False
        ):
            up, down = (
                "" if results.hypothesis.is_joint else f"{count:,}" for count in (row.up, row.down)
            )
            best = _strongest(results)
            name = _described(fit.names(best)[0], telling_taxa(fit, best)[0]) if len(best) else ""
            counts = f"{row.discovered:>7,}{up:>7}{down:>7}"
            lines.append(f"  {label:<{width}}{part:<{gap}}{counts}  {name}".rstrip())
    return lines


def verdict(term: Any) -> str:
    """Of a row of `Fit.terms`."""
    if np.isnan(term.p_value):
        return "not tested"
    text = f"{'yes' if term.changed else 'no evidence'} (p {p_text(term.p_value)})"
    text += f", in {term.changed}" * (term.changed not in ("", "abundance"))
    if np.isnan(term.explained):
        return text
    return f"{text}; it explains {term.explained:.1%} of the variation"


def _taxon_effect(row: Any) -> str:
    if isinstance(peak := getattr(row, "peak_date", None), str):
        return f"peak on {peak}, season of {row.season_days:.0f} days"
    if np.isnan(row.sd):
        return f"q {p_text(row.q_value)}"
    return f"{row.difference:+.3g} ± {row.sd:.2g}"


def p_text(p_value: float) -> str:
    return "< 0.0001" if p_value < 1e-4 else f"= {p_value:.2g}"


def _described(name: str, taxon: str) -> str:
    return _shortened(name) + f" ({_shortened(taxon)})" * bool(taxon)


def as_text(fit: StoredFit) -> str:
    lines = ["FLAIR fit", *(f"  {name:<9}{value}" for name, value in facts(fit).items())]
    findings, signs = Findings.of(fit), Signs.of(fit)
    _keep_labels(fit, signs, findings)
    lines += _test_lines(fit, findings)
    if sizes := term_sizes(fit):
        lines += [
            "",
            "Groups, space and time",
            *(f"  {name}: {size}" for name, size in sizes.items()),
        ]
    if found := signs.responses(fit):
        width = max(len(response.covariate) for response in found[:MOST_COVARIATES]) + 2
        lines += ["", "Signs (species with 95% posterior probability of that sign; some by chance)"]
        lines.append(
            f"  {'':<{width}}{'positive':>9}{'negative':>10}  clearest: log odds per unit ± sd"
        )
        if fit.link.is_probit:
            lines[-1] = lines[-1].replace("log odds", "probits")
        lines += [
            f"  {r.covariate:<{width}}{r.positive:>9,}{r.negative:>10,}  "
            f"{_described(r.species, r.taxon)}: {r.estimate:+.3g} ± {r.sd:.2g}"
            for r in found[:MOST_COVARIATES]
        ]
        if len(found) > MOST_COVARIATES:
            lines.append(f"  and {len(found) - MOST_COVARIATES} more columns")
    if cautions := all_cautions(fit):
        lines += ["", "Warnings", *(f"  - {caution}" for caution in cautions)]
    return "\n".join(_printable(line) for line in lines)


def as_html(fit: StoredFit) -> str:
    rows = [
        *facts(fit).items(),
        *term_sizes(fit).items(),
        *(("warning", each) for each in every_warning(fit)),
    ]
    return facts_as_html("FLAIR fit", rows)


def _shortened(name: str) -> str:
    return name if len(name) <= 36 else f"{name[:35]}…"


def _printable(line: str) -> str:
    """A name must not carry escape codes to the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in line)
