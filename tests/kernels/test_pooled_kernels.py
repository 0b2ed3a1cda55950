"""The pooled model's kernels against dense float64 algebra."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from flair_dask.fitting.priors.pooled.relatedness import lineage_tree
from flair_dask.kernels.numerics import links
from flair_dask.kernels.numerics.links import Link
from flair_dask.kernels.pooled import community, latent_scale, variational, widening
from flair_dask.kernels.pooled.distributions import Posteriors, Priors, Samples
from flair_dask.kernels.pooled.factor_scores import ScorePrior, Scores
from flair_dask.kernels.pooled.random_effects import Grouping
from flair_dask.kernels.pooled.relatives import Coordinate, Members, Tree
from flair_dask.kernels.pooled.rows import row_sums, sample_sums

seeds = st.integers(0, 2**32)
N, P, Q, K = 60, 21, 3, 2
D = Q + K
ROWS = np.arange(N)
GROUPINGS = {
    "none": [],
    "single": [np.minimum(ROWS // 4, 7)],
    "nested": [ROWS // 20, ROWS // 10, np.minimum(ROWS // 2, 27)],
    "crossed": [ROWS % 4, ROWS // 12, ROWS * 7 % 11],
}


def positive_definite(rng, count, d, scale):
    roots = rng.normal(size=(count, d, d + 3))
    return scale * roots @ roots.transpose(0, 2, 1) / (d + 3)


class Case:
    """The same problem for the kernels, and with the groups as ordinary columns of the design."""

    def __init__(self, codes, link, seed=0):
        rng = np.random.default_rng(seed)
        self.y, x, scores, _ = oracle.table(N, P, hidden=0.15, seed=seed)
        self.y[:, 0], self.y[:20, 1], self.link = 0, -1, link
        self.spread = positive_definite(rng, N, K, 0.1)
        grouping = Grouping.of(codes) if codes else None
        self.samples = Samples.of(x, scores, oracle.pack(self.spread), Link(link), grouping)
        precision = np.linalg.inv(positive_definite(rng, P, D, 0.5) + 0.2 * np.eye(D))
        mean, variances = rng.normal(0, 0.3, (P, D)), rng.uniform(0.2, 1.0, (P, len(codes)))
        self.priors = Priors(
            mean, oracle.pack(precision), np.linalg.slogdet(precision)[1], variances
        )
        indicators = [each[:, None] == np.arange(each.max() + 1) for each in codes]
        self.design = np.hstack([x, scores, *indicators])
        sizes = [each.shape[1] for each in indicators]
        self.prior_mean = np.hstack([mean, np.zeros((P, sum(sizes)))])
        diagonals = np.repeat(1 / variances, sizes, axis=1)
        self.precision = np.array(
            [linalg.block_diag(a, np.diag(b)) for a, b in zip(precision, diagonals, strict=True)]
        )
        covariance = np.tile(oracle.pack(0.1 * np.eye(D)), (P, 1))
        self.start = Posteriors(mean.copy(), covariance, *np.zeros((2, P, sum(sizes)), np.float32))

    def update(self, posteriors, **options):
        once = np.ones(P, "f4")
        return variational.update(self.y, self.samples, posteriors, self.priors, once, **options)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("terms", GROUPINGS)
def test_updates_reach_the_dense_optimum(terms, link):
    case = Case(GROUPINGS[terms], link)
    posteriors = case.start
    for _ in range(25):
        got = case.update(posteriors)
        posteriors = got.posteriors
    want = oracle.variational_optimum(
        case.y, case.design, case.spread, slice(Q, D), case.prior_mean, case.precision, link
    )
    assert_allclose(np.hstack([posteriors.mean, posteriors.effects]), want.mean, atol=0.01)
    assert_allclose(oracle.unpack(posteriors.covariance), want.covariance[:, :D, :D], atol=5e-3)
    assert_allclose(got.effect_variance, np.einsum("jaa->ja", want.covariance)[:, D:], atol=5e-3)
    assert_allclose(got.bound, want.bound, atol=2e-3)
    sums = row_sums(case.samples, posteriors, np.ones(P, "f4"), got.weight, got.gradient)
    assert_allclose(sums[:, :K], want.row_gradient, atol=0.02)
    assert_allclose(oracle.unpack(sums[:, K:]), want.row_curvature, atol=0.02)


@pytest.mark.parametrize("terms", GROUPINGS)
def test_a_small_step_gives_what_a_second_look_at_the_cells_would(terms):
    case = Case(GROUPINGS[terms], "logit")
    posteriors = case.start
    for _ in range(10):
        before = case.update(posteriors)
        posteriors = before.posteriors
    start = replace(posteriors, mean=posteriors.mean + 0.1, covariance=1.2 * posteriors.covariance)
    quick, checked = (case.update(start, small_gain=gain) for gain in (np.inf, -np.inf))
    assert not np.allclose(quick.weight, checked.weight, atol=1e-3)
    assert_allclose(quick.bound, checked.bound, atol=0.04)
    sums = [
        row_sums(case.samples, each.posteriors, np.ones(P, "f4"), *each[2:4])[:, :K]
        for each in (quick, checked)
    ]
    assert_allclose(*sums, atol=0.02 * np.abs(sums[1]).max())


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_cells_are_averaged_as_five_nodes_do(link):
    rng, shape = np.random.default_rng(0), (40, 37)
    y, once = rng.integers(-1, 2, shape).astype(np.int8), np.ones(40, "f4")
    shift, variance = (
        rng.normal(0, 6, shape).astype("f4"),
        rng.lognormal(0, 1.5, shape).astype("f4"),
    )
    nodes, masses = np.polynomial.hermite_e.hermegauss(5)
    u = ((2 * y - 1) * shift)[..., None] + np.sqrt(variance, dtype=float)[..., None] * nodes
    law = stats.logistic if link == "logit" else stats.norm
    slope = np.exp(law.logpdf(u) - law.logcdf(u))
    curvature = law.pdf(u) if link == "logit" else slope * (slope + u)
    want = [each @ masses / masses.sum() * (y >= 0) for each in (law.logcdf(u), slope, curvature)]
    weight, loglik, probit = variance.copy(), np.zeros(37), link == "probit" or None
    links.expect_weights(y, once, 0 * shift, weight, shift, probit)
    links.expect_cells(y, once, 0 * shift, variance, shift, loglik, probit)
    assert_allclose(loglik, want[0].sum(axis=0), rtol=1e-5)
    assert_allclose((2 * y - 1) * shift, want[1], rtol=1e-4, atol=1e-12)
    assert_allclose([weight, variance], [want[2]] * 2, rtol=2e-3, atol=1e-12)


@given(seeds)
def test_no_species_bound_falls_from_any_start(seed):
    case, rng = Case([], "logit", seed), np.random.default_rng(seed)
    covariance = positive_definite(rng, P, D, 3.0)
    start = Posteriors.without_groups(rng.normal(0, 3, (P, D)), oracle.pack(covariance))
    after = case.update(start).posteriors
    before, now = (
        oracle.variational_terms(
            case.y,
            case.design,
            case.spread,
            slice(Q, D),
            case.prior_mean,
            case.precision,
            each.mean,
            oracle.unpack(each.covariance),
        ).bound
        for each in (start, after)
    )
    assert (now > before - 1e-2).all()
    assert (now > before + 1).mean() > 0.8


@given(st.integers(1, 9), st.integers(1, 7), st.integers(1, 50))
def test_what_groups_pull_is_the_covariance_times_their_slopes(groups, d, species):
    rng = np.random.default_rng(species)
    weight, design = rng.random((30, species), "f4"), rng.random((30, d), "f4")
    halves = rng.normal(size=(species, d, d))
    covariance = halves + halves.mT
    grouping = Grouping.of([np.arange(30) % groups])
    conditional = grouping.condition(weight, design, np.ones((species, 1)))
    theta_covariance = conditional.moments(oracle.pack(covariance)).theta_covariance
    want = np.einsum("jab,gbj->gaj", covariance, conditional.slopes)
    assert_allclose(theta_covariance, want, atol=1e-5)


def test_sums_of_new_samples_match_the_oracle():
    case = Case([], "probit")
    species = case.update(case.start).posteriors
    got = sample_sums(case.y, case.samples, species)
    problem = (case.y, case.design, case.spread, slice(Q, D), case.prior_mean, case.precision)
    want = oracle.variational_terms(
        *problem, species.mean, oracle.unpack(species.covariance), "probit"
    )
    assert_allclose(got.loglik, want.loglik.sum(axis=1), atol=1e-3)
    assert_allclose(got.gradient, want.row_gradient, atol=1e-3)
    assert_allclose(oracle.unpack(got.weighted), want.row_curvature, atol=1e-3)


@given(seeds)
def test_the_scores_divergence_is_that_after_post_processing(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(30), rng.normal(size=30)])
    mean = rng.normal(1, 2, (30, 3)) @ rng.normal(size=(3, 3))
    scores = Scores(mean, oracle.pack(positive_definite(rng, 30, 3, 0.5)))
    standard, transform = scores.strongest(x, 3)
    spread, theta = oracle.unpack(standard.spread), rng.normal(size=5)
    assert_allclose(
        np.hstack([x, standard.mean]) @ (theta @ transform), np.hstack([x, mean]) @ theta
    )
    assert_allclose(standard.mean.T @ standard.mean + spread.sum(axis=0), 30 * np.eye(3), atol=1e-7)
    assert_allclose((standard.mean**2).mean(axis=0), scores.support(x), atol=1e-8)
    assert scores.divergence(ScorePrior(x, None)) == pytest.approx(
        oracle.score_divergence(standard.mean, spread)
    )


@pytest.mark.parametrize("terms", ["nested", "crossed"])
def test_the_scores_prior_lets_a_group_move_together(terms):
    codes, x = GROUPINGS[terms], oracle.table(N, 1)[1]
    prior = ScorePrior(x, Grouping.of(codes))
    covariance = np.eye(N) + sum(each[:, None] == each for each in codes)
    inverse = np.linalg.inv(covariance)
    assert_allclose(prior.diagonal, inverse.diagonal(), atol=1e-5)
    assert prior.volume == pytest.approx(np.linalg.slogdet(covariance)[1])
    want = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    assert_allclose(prior.project(np.eye(N)), want, atol=1e-10)


def random_tree(rng, nodes, levels):
    parent = (rng.random(nodes) * np.arange(nodes)).astype(int)
    length = rng.exponential(size=nodes) * (rng.random(nodes) < 0.8) * (np.arange(nodes) > 0)
    return Tree(
        parent, rng.integers(0, levels, nodes), length, rng.exponential(size=(nodes, levels))
    )


@given(seeds, st.integers(1, 12), st.integers(1, 3))
def test_a_pass_over_the_tree_matches_dense_algebra(seed, nodes, levels):
    rng, kinds = np.random.default_rng(seed), 9
    tree, tau = random_tree(rng, nodes, levels), rng.exponential(size=levels)
    traits = np.column_stack([np.ones(kinds), rng.normal(size=kinds)])
    parabolas = (*rng.normal(size=(2, kinds)), *rng.exponential(size=(2, kinds)) + 0.05)
    members = Members(rng.integers(0, nodes, kinds), traits, rng.integers(1, 4, kinds), *parabolas)
    halves = [
        Members(*(part[half] for part in vars(members).values()))
        for half in (slice(4), slice(4, 9))
    ]
    got = Coordinate(tree, tau, 2, halves)
    mean, scale, own = got.priors(members)

    each = np.repeat(np.arange(kinds), members.multiplicity)
    node, t, _, value, slope, h, used = (part[each] for part in vars(members).values())
    parts = oracle.tree_covariances(tree, node)
    c = np.einsum("l,lab->ab", np.r_[tau, 1], parts)
    weight, data = np.linalg.inv(c + np.diag(1 / h)), value + slope / h
    assert_allclose(got.trait_covariance, np.linalg.inv(t.T @ weight @ t), atol=1e-8)
    assert_allclose(got.trait_effects, got.trait_covariance @ t.T @ weight @ data, atol=1e-8)
    force = weight @ (data - t @ got.trait_effects)
    assert_allclose(mean[each], data - force / weight.diagonal(), atol=1e-7)
    assert_allclose(scale[each], 1 / weight.diagonal() - 1 / h, atol=1e-7)
    squares, expected = np.add(got.branch_evidence(), own)
    assert_allclose(squares, parts @ force @ force, atol=1e-8)
    assert_allclose(expected, np.einsum("lab,ab->l", parts, weight), atol=1e-8)
    whiten = np.linalg.inv(np.linalg.cholesky(c))
    distance = np.linalg.lstsq(whiten @ t, whiten @ value)[1][0]
    volume = np.linalg.slogdet(np.eye(len(c)) + c * h)[1] - np.log1p(used * h).sum()
    assert got.cost == pytest.approx(distance + volume)
    among = np.einsum("laa->l", parts) / len(c) - parts.mean(axis=(1, 2))
    spread = tree.spread(np.bincount(node, minlength=nodes))
    assert_allclose(spread - tree.private[node].mean(axis=0) / len(c), among[:-1], atol=1e-9)


def test_a_taxon_is_a_name_with_all_above_it():
    lineages = np.array([["K", "A", "x"], ["K", "B", "x"], ["K", "B", ""], ["K", "", "x"]], object)
    tree, nodes = lineage_tree(lineages, np.array([1, 1, 2, 1]))
    kingdom, family, genus, _ = oracle.tree_covariances(tree, nodes[[0, 1, 2, 2, 3]])
    assert not kingdom.any()
    assert_allclose(family, linalg.block_diag(1, np.ones((3, 3)), 1))
    assert not genus.any()  # all are alone, as after summing to genera
    tree, nodes = lineage_tree(lineages, np.array([2, 1, 2, 1]))
    genus = oracle.tree_covariances(tree, nodes[[0, 0, 1, 2, 2, 3]])[2]
    assert_allclose(genus, linalg.block_diag(np.ones((2, 2)), np.eye(4)))


def normal_species(rng, p, true_covariance, prior_covariance):
    """Exact posteriors of species whose data are θ plus noise of varied precision."""
    d = len(true_covariance)
    theta = rng.multivariate_normal(np.zeros(d), true_covariance, p)
    h = rng.lognormal(0, 1, p)[:, None]
    data = theta + rng.normal(size=(p, d)) / np.sqrt(h)
    covariance = np.linalg.inv(h[:, None] * np.eye(d) + np.linalg.inv(prior_covariance))
    return theta, data, h, np.einsum("jab,jb->ja", covariance, h * data), covariance


def test_the_community_steps_climb_to_the_maximum_likelihood():
    rng, truth = np.random.default_rng(0), np.array([[0.1, 0.05], [0.05, 0.4]])
    _, data, h, _, _ = normal_species(rng, 3000, truth, truth)
    data, mean, basis = data + 0.7, np.zeros(2), np.eye(2)

    def loglik(mean, covariance):
        total = covariance + np.eye(2) / h[:, None]
        offset = np.linalg.solve(np.linalg.cholesky(total), (data - mean)[..., None])
        return stats.norm.logpdf(offset).sum() - np.linalg.slogdet(total)[1].sum() / 2

    for _ in range(20):
        precision = np.linalg.inv(basis.T @ basis)
        v = np.linalg.inv(h[:, None] * np.eye(2) + precision)
        m = np.einsum("jab,jb->ja", v, h * (data - mean))
        totals = community.moments(basis, m, m @ precision, oracle.pack(v), None, np.ones(3000))
        mean = mean + community.mean_step(basis, totals)
        basis = community.rescaled(basis, community.covariance_ratio(totals, 3000), 1)
    best = loglik(mean, basis.T @ basis)
    for nudge in rng.normal(0, 0.003, (20, 3, 2)):
        assert loglik(mean + nudge[0], (basis + nudge[1:]).T @ (basis + nudge[1:])) < best


@pytest.mark.parametrize(("c", "rows"), [(1.0, 20_000), (1.8, 20_000), (1.8, 1)])
def test_widening_finds_the_true_spread_and_covers(c, rows):
    """The prior's precision has a row for each species, or one for all."""
    rng, prior = np.random.default_rng(1), np.diag([2.0, 0.3, 0.2, 0.1])
    theta, _, _, mean, covariance = normal_species(rng, 20_000, prior * [1, c, c, c], prior)
    against = (mean, oracle.pack(covariance), np.tile(oracle.pack(np.linalg.inv(prior)), (rows, 1)))
    assert widening.factor(widening.excess(*against, np.ones(20_000))) == pytest.approx(c, abs=0.1)
    variance = np.einsum("jaa->ja", oracle.unpack(widening.widened(*against, c)))
    assert_allclose(
        (np.abs(theta - mean) < 1.96 * np.sqrt(variance)).mean(axis=0), 0.95, atol=0.012
    )


def _normal_means(rng, scales):
    """Species with four loadings of these prior scales, each measured with noise."""
    prior = np.eye(5) + 0.2
    prior[0, 1:] = prior[1:, 0] = 0
    theta = rng.multivariate_normal(np.zeros(5), prior, len(scales))
    theta[:, 1:] *= np.sqrt(scales)[:, None]
    data = theta + 0.5 * rng.normal(size=theta.shape)

    def posterior(s):
        stretch = np.sqrt([1, s, s, s, s])
        v = np.linalg.inv(np.linalg.inv(prior * np.outer(stretch, stretch)) + 4 * np.eye(5))
        return 4 * data @ v, v

    mean, v = posterior(1)
    both = (oracle.pack(np.tile(each, (len(scales), 1, 1))) for each in (v, np.linalg.inv(prior)))
    return latent_scale.Scale.of(mean, *both, mean[:, 1:]), posterior


def test_one_precision_serves_the_latent_scales_of_all_species():
    each, posterior = _normal_means(np.random.default_rng(0), np.ones(5))
    mean, v = posterior(1)
    precision = oracle.pack(np.linalg.inv(v) - 4 * np.eye(5))[None]
    one = latent_scale.Scale.of(mean, oracle.pack(np.tile(v, (5, 1, 1))), precision, mean[:, 1:])
    for ours, theirs in zip(one, each, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


def test_the_slope_in_the_latent_scale_is_the_derivative():
    scale, posterior = _normal_means(np.random.default_rng(0), np.ones(5))
    low, high = (
        (mean[:, 1:] ** 2).sum(axis=1) + v[1:, 1:].trace()
        for mean, v in map(posterior, (0.999, 1.001))
    )
    assert_allclose(scale.slope, (high - low) / 0.002, rtol=1e-4)


@pytest.mark.parametrize(("scales", "want"), [([1, 1], 0), ([1.6, 1.6], 0), ([0.5, 1.5], 0.25)])
def test_the_latent_scales_variance_is_recovered(scales, want):
    scale, _ = _normal_means(np.random.default_rng(0), np.repeat(scales, 10_000))
    found = latent_scale.variance_among_species(scale.sums(np.ones(20_000)))
    assert found == pytest.approx(want, abs=0.04)
