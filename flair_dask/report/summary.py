"""A fit in a few lines that an ecologist can read."""

from typing import Any

import numpy as np

from flair_dask.analyses import tables
from flair_dask.analyses.checks.cautions import all_cautions, every_warning
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.taxon_names import keep_labels, taxa_beside_ids
from flair_dask.analyses.responses.discoveries import FDR
from flair_dask.analyses.responses.evidence import why_no_tests
from flair_dask.analyses.responses.findings import Findings
from flair_dask.analyses.responses.signs import Signs
from flair_dask.analyses.responses.species_tests import Results
from flair_dask.printing import counted, facts_as_html, without_control_codes
from flair_dask.progress.activity import duration

MOST_COVARIATES = 15
MOST_TAXA = 8
PART_WIDTH = 11


def facts(fit: StoredFit) -> dict[str, str]:
    metadata, settings = fit.metadata, fit.settings
    rounds, seconds = len(metadata.history), sum(record.seconds for record in metadata.history)
    ending = "converged" if metadata.converged else "NOT converged"
    flagged = [
        f"{count:,} {status.replace('_', ' ')}" for status, count in metadata.flagged.items()
    ]
    prior, chosen = fit.prior.describe(metadata), fit.prior.rank_choice
    summed = f" (summed to {metadata.summed_to})" if metadata.summed_to else ""
    found = {
        "size": f"{fit.n:,} samples × {fit.p:,} species{summed}, {metadata.presences:,} presences",
        "formula": fit.encoding.formula,
        "added": " ".join(group.note for group in metadata.added_groups),
        "model": f"{settings.link} link, {prior}, {settings.calibration} calibration",
        "prior": _prior_choice(fit),
        "factors": f"k = {fit.k} ({chosen if settings.k is None else 'given'})",
        "tree": _relatives(fit),
        "rounds": f"{ending} after {rounds} ({duration(seconds)})",
        "reads": _abundance(fit),
        "flagged": ", ".join(flagged) or "no species",
        "draws": f"{metadata.draws:,}",
        "results": fit.location.url,
    }
    return {name: fact for name, fact in found.items() if fact}


def _prior_choice(fit: StoredFit) -> str:
    """Empty if the call left no choice."""
    if not (reason := fit.metadata.prior_reason):
        return ""
    name = "the pooled prior" if fit.metadata.prior == "pooled" else "the published prior"
    return f"{name} was chosen, because {reason}"


def _abundance(fit: StoredFit) -> str:
    if not (part := fit.metadata.abundance):
        return ""
    outcome, held = part.outcome, part.presence_scores
    ending = "converged" if outcome.converged else "NOT converged"
    factors = f"{counted(held, 'presence factor')} and {outcome.k - held} of its own"
    return f"abundance given presence, on {factors}; {ending} after {len(outcome.history)} rounds"


def _relatives(fit: StoredFit) -> str:
    if (shares := tables.tree_shares(fit)) is None:
        return ""
    text = f"{shares.sum():.0%} of the variation among species follows it"
    if len(shares) > 1:
        text += f" ({', '.join(f'{rank} {share:.0%}' for rank, share in shares.items())})"
    return text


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
    """Read the labels of all species to be named at once, as each read decodes a whole chunk."""
    named = [signs.leaders.positions[0]]
    for part in filter(None, (findings, findings and findings.abundance)):
        named += map(_strongest, part.results)
    keep_labels(fit, np.concatenate(named))


def _strongest(results: Results) -> np.ndarray:
    """One position, or none if no species responds."""
    return results.strongest(1, FDR)["position"]


def _test_lines(fit: StoredFit, findings: Findings | None) -> list[str]:
    if reason := why_no_tests(fit):
        return ["", f"No tests. {reason}"]
    if not findings:
        return []
    parts, gap = {"": findings}, 0
    if findings.abundance:
        parts, gap = {"presence": findings, "abundance": findings.abundance}, PART_WIDTH
    width = int(findings.terms["term"].str.len().max()) + 2
    lines = ["", "Does the community respond?"]
    for rows in zip(*(each.terms.itertuples() for each in parts.values()), strict=True):
        names = [rows[0].term, ""]
        for name, part, row in zip(names, parts, rows, strict=False):
            lines.append(f"  {name:<{width}}{part:<{gap}}{verdict(row)}")
        if rows[0].caution:
            lines.append(f"  {'':<{width}}Caution: {rows[0].caution}")
    lines += _species_lines(fit, parts, width, gap)
    for part, each in parts.items():
        if each.taxa is not None and len(each.taxa):
            title = "Taxa that differ from the community" + (f" in {part}" if part else "")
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


def _species_lines(fit: StoredFit, parts: dict[str, Findings], width: int, gap: int) -> list[str]:
    """If the fit has no abundance, its one part has the name ''."""
    tested = [each.tested for each in parts.values()]
    counts = f"{tested[0]:,} species tested, {fit.p - tested[0]:,} too rare"
    if len(parts) > 1:
        counts = "{:,} tested for presence, {:,} for abundance".format(*tested)
    lines = ["", f"Species that respond, at a {FDR:.0%} false discovery rate ({counts})"]
    if not any(tested):
        return lines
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
            name = (
                _described(fit.names(best)[0], taxa_beside_ids(fit, best)[0]) if len(best) else ""
            )
            counts = f"{row.discovered:>7,}{up:>7}{down:>7}"
            lines.append(f"  {label:<{width}}{part:<{gap}}{counts}  {name}".rstrip())
    return lines


def verdict(term: Any) -> str:
    """A row of `Fit.terms`, in words."""
    if np.isnan(term.p_value):
        return "not tested"
    text = f"{'yes' if term.changed else 'no evidence'} (p {p_text(term.p_value)})"
    if term.changed not in ("", "abundance"):
        text += f", in {term.changed}"
    if np.isnan(term.explained):
        return text
    return f"{text}; it explains {term.explained:.1%} of the variation"


def _taxon_effect(row: Any) -> str:
    if isinstance(peak := getattr(row, "peak_date", None), str):
        return f"peak on {peak}, season of {row.season_days:.0f} days"
    if np.isnan(row.sd):
        return f"q {p_text(row.q_value)}"
    return f"{row.difference:+.3g} ± {row.sd:.2g}"


def effect_unit(fit: StoredFit) -> str:
    return "probits" if fit.link.is_probit else "log odds"


def p_text(p_value: float) -> str:
    return "< 0.0001" if p_value < 1e-4 else f"= {p_value:.2g}"


def _described(name: str, taxon: str) -> str:
    return f"{_shortened(name)} ({_shortened(taxon)})" if taxon else _shortened(name)


def as_text(fit: StoredFit) -> str:
    lines = ["FLAIR fit", *(f"  {name:<9}{value}" for name, value in facts(fit).items())]
    findings, signs = Findings.of(fit), Signs.of(fit)
    _keep_labels(fit, signs, findings)
    lines += _test_lines(fit, findings)
    if sizes := term_sizes(fit):
        lines += ["", "Groups, space and time"]
        lines += [f"  {name}: {size}" for name, size in sizes.items()]
    if found := signs.responses(fit):
        width = max(len(response.covariate) for response in found[:MOST_COVARIATES]) + 2
        lines += ["", "Signs (species with 95% posterior probability of that sign; some by chance)"]
        clearest = f"clearest: {effect_unit(fit)} per unit ± sd"
        lines.append(f"  {'':<{width}}{'positive':>9}{'negative':>10}  {clearest}")
        lines += [
            f"  {r.covariate:<{width}}{r.positive:>9,}{r.negative:>10,}  "
            f"{_described(r.species, r.taxon)}: {r.estimate:+.3g} ± {r.sd:.2g}"
            for r in found[:MOST_COVARIATES]
        ]
        if len(found) > MOST_COVARIATES:
            lines.append(f"  and {len(found) - MOST_COVARIATES} more columns")
    if cautions := all_cautions(fit):
        lines += ["", "Warnings", *(f"  - {caution}" for caution in cautions)]
    return "\n".join(without_control_codes(line) for line in lines)


def as_html(fit: StoredFit) -> str:
    rows = [*facts(fit).items(), *term_sizes(fit).items()]
    rows += [("warning", each) for each in every_warning(fit)]
    return facts_as_html("FLAIR fit", rows)


def _shortened(name: str) -> str:
    return name if len(name) <= 36 else f"{name[:35]}…"
