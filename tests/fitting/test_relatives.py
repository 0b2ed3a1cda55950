"""Phylogenies and traits, from their files to their effects."""

import zipfile

import dendropy
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.ingestion.annotations.trees import parse_newick
from flair_dask.kernels.pooled.phylogeny import place_species

ODD_NAMES = ["it's", "a b", "c:d", "e,f(g)", "[h]", "i;j", "é_k"]


def random_newick(rng, names):
    """With polytomies, zero lengths and support values."""
    clades = [f"{name}:{rng.exponential(0.05):.4f}" for name in names]
    while len(clades) > 1:
        count = rng.integers(2, 5)
        at = rng.integers(max(len(clades) - count, 0) + 1)
        length = rng.exponential(0.2) * (rng.random() < 0.9)
        clades[at : at + count] = [
            f"({','.join(clades[at : at + count])}){rng.integers(100)}:{length:.4f}"
        ]
    return clades[0] + ";"


def covariance_of(text, species):
    read = parse_newick(text, "tree")
    tree, nodes = place_species(
        read.parent, read.length, read.find(pd.Index(species, dtype=object))
    )
    return oracle.tree_covariances(tree, nodes)[0]


@given(st.integers(0, 2**32))
def test_a_tree_that_dendropy_wrote_has_its_distances(seed):
    rng = np.random.default_rng(seed)
    tree = dendropy.Tree.get(data=random_newick(rng, [f"t{j}" for j in range(14)]), schema="newick")
    for taxon, name in zip(tree.taxon_namespace, ODD_NAMES, strict=False):
        taxon.label = name
    tree.seed_node.annotations.add_new("note", "a, (comment)")
    taxa = [tree.taxon_namespace[j] for j in rng.permutation(14)[:9].tolist()]
    text = tree.as_string("newick", suppress_annotations=False, suppress_rooting=False)
    c = covariance_of(text, [*(taxon.label for taxon in taxa), "not in the tree"])
    assert_allclose(c[-1], np.eye(10)[-1])
    c, distances = c[:-1, :-1], tree.phylogenetic_distance_matrix()
    want = np.array([[distances(a, b) for b in taxa] for a in taxa])
    got = c.diagonal()[:, None] + c.diagonal() - 2 * c
    assert_allclose(got * want.sum() / got.sum(), want, atol=1e-9)
    assert c.diagonal().mean() == pytest.approx(1)
    assert c.min() == 0


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("((a,b),c);", "no branch lengths"),
        ("((a:1,b):1,\r\n c:1)", "no length"),
        ("((a:1,(b:1):-2):1e0,'c':1):7;\n", "negative"),
    ],
)
def test_missing_and_negative_lengths(text, note):
    assert note in parse_newick(text, "tree").notes[0]
    assert_allclose(covariance_of(text, ["a", "b", "c"]) * 5 / 3, [[2, 1, 0], [1, 2, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("((a,b),c;", "brackets"),
        ("(a,b),(c,d);", "brackets"),
        ("(a,b)(c,d);", "brackets"),
        ("(a(x),b);", "brackets"),
        ("(a,b);(a,b);", "one tree"),
        ("#NEXUS begin trees;", "Save it as Newick"),
        ("(a:x,b:1);", "not numbers"),
        ("(a,b,a);", "more than one tip named 'a'"),
        ("(x,y,a);", "holds 1 of the table's species"),
    ],
)
def test_a_bad_tree_is_refused(text, message):
    with pytest.raises(fd.FlairError, match=message):
        covariance_of(text, ["a", "b"])


def test_a_ladder_100_000_deep():
    count = 100_001
    text = "(" * (count - 1) + "t0:1" + "".join(f",t{j}:{j}):1" for j in range(1, count)) + ";"
    read = parse_newick(text, "tree")
    tips = read.find(pd.Index([f"t{j}" for j in range(count)], dtype=object))
    tree, nodes = place_species(read.parent, read.length, tips)
    assert_allclose(tree.depths()[nodes] + tree.private[nodes, 0], 1)
    assert tree.depths()[nodes[0]] == pytest.approx(1 - 1e-5)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """Responses that follow a tree and a trait. The files hold more species, and lack some."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("relatives")
    names = [f"otu{j}" for j in range(300)]
    text = random_newick(rng, [*names[10:], "extra"])
    c = covariance_of(text, names)
    traits = pd.DataFrame({"size": rng.normal(10, 2, 300), "flies": rng.random(300) < 0.5}, names)
    theta = np.linalg.cholesky(1.5 * c + np.eye(300)) @ rng.normal(0, 0.4, (300, 3))
    theta[:, 0] -= 1.5
    theta[:, 1] += 0.3 * (traits["size"].to_numpy() - 10)
    x, factor = rng.normal(size=(2, 90))
    y = rng.random((90, 300)) < special.expit(np.column_stack([np.ones(90), x, factor]) @ theta.T)
    pd.DataFrame(y * 1, [f"s{i}" for i in range(90)], names).rename_axis("sample").to_csv(
        folder / "y.csv"
    )
    pd.DataFrame({"sample": [f"s{i}" for i in range(90)], "ph": 6 + x / 2}).to_csv(
        folder / "x.csv", index=False
    )
    traits.loc[names[20:30], "size"] = np.nan
    traits.iloc[5:].sample(frac=1, random_state=0).rename_axis("otu_id").to_csv(
        folder / "traits.csv"
    )
    (folder / "tree.nwk").write_text(text)
    with zipfile.ZipFile(folder / "tree.qza", "w") as archive:
        archive.writestr("id/metadata.yaml", "type: Phylogeny[Rooted]")
        archive.writestr("id/data/tree.nwk", text)
    among = 1.5 * (c.diagonal().mean() - c.mean())
    return folder, among / (1 + among)


@pytest.fixture(scope="module")
def fitted(fit, world):
    folder = world[0]
    about = {"tree": folder / "tree.nwk", "traits": folder / "traits.csv"}
    return fit(folder / "y.csv", folder / "x.csv", k=1, **about, out=folder / "fit.zarr")


def test_the_trait_effect_and_the_trees_share_are_found(fitted, world):
    assert fitted.converged
    assert fitted.tree_shares["phylogeny"] == pytest.approx(world[1], abs=0.12)
    effects = fitted.trait_effects(0.999).set_index(["trait", "covariate"])
    assert list(effects.columns) == ["estimate", "sd", "lower", "upper"]
    size, flies = effects.loc["size", "ph"], effects.loc["flies", "ph"]
    assert 0.4 < size.lower < 0.6 < size.upper < 0.8
    assert flies.lower < 0 < flies.upper
    assert_allclose(fitted.community["mean"], fitted.beta.mean("species"), atol=1e-5)
    summary = fitted.summary()
    for words in ("with phylogeny and traits", "tree lacks 10 species", "15 species lack a trait"):
        assert words in summary


@pytest.mark.slow
def test_the_commands_take_the_same_tree_and_traits(fitted, world, client, capsys, monkeypatch):
    monkeypatch.chdir(world[0])
    model = f"y.csv --covariates x.csv --k 1 --scheduler {client.scheduler.address}"
    command = f"fit {model} --draws 0 --out fit.zarr --traits traits.csv"
    assert main(f"{command} --tree tree.qza".split()) == 0
    assert "Reusing" in capsys.readouterr().err
    assert main(command.split()) == 2
    assert "another tree" in capsys.readouterr().err
    assert main(["export", "fit.zarr", "--what", "traits", "--out", "effects.csv"]) == 0
    assert_allclose(pd.read_csv("effects.csv").upper, fitted.trait_effects().upper)
    assert main(["report", "fit.zarr"]) == 0
    page = (world[0] / "report.html").read_text("utf-8")
    assert "<td>size</td><td>ph</td>" in page
    assert "Do relatives respond alike?" in page
    cv = f"cv {model} --traits traits.csv --trait-formula ~size --link probit --out cv.csv"
    assert main(cv.split()) == 0
    losses = pd.read_csv("cv.csv").query("prevalence == 'all'").set_index("model").log_loss
    assert losses["flair"] < losses["baseline"]


def test_the_tree_pass_gives_the_same_in_small_pieces(fit, fitted, world, monkeypatch):
    for module in ("footprint", "tree_pass"):
        monkeypatch.setattr(f"flair_dask.fitting.priors.pooled.{module}.TREE_CELLS", 128)
    folder = world[0]
    about = {
        "tree": (folder / "tree.nwk").read_text(),
        "traits": pd.read_csv(folder / "traits.csv"),
    }
    again = fit(
        folder / "y.csv", folder / "x.csv", k=1, **about, options=fd.Options(block_size=128)
    )
    assert_allclose(again.beta, fitted.beta, atol=0.02)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"traits": "traits.csv", "prior": "independent"}, "Only the pooled prior"),
        ({"trait_formula": "~ size"}, "needs the traits"),
        ({"traits": "traits.csv", "trait_formula": "~ sise"}, "Did you mean 'size'"),
        ({"traits": "x.csv"}, "none of the table's species"),
        ({"traits": pd.DataFrame({"a": [1, 2]}, ["otu1", "otu1"])}, "otu1"),
        ({"tree": "traits.csv"}, "not a Newick tree"),
        ({"tree": 3}, "Write it to a Newick file"),
    ],
)
def test_mistakes(fit, world, monkeypatch, keywords, message):
    monkeypatch.chdir(world[0])
    with pytest.raises(fd.FlairError, match=message):
        fit("y.csv", "x.csv", **keywords)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(s, marks=pytest.mark.slow) for s in range(3, 100))]
)
@pytest.mark.filterwarnings("ignore:The chosen k")
def test_small_fits_with_random_relatives_converge(fit, seed):
    rng = np.random.default_rng(seed)
    n, p, link = rng.integers(15, 60), rng.integers(8, 80), ["logit", "probit"][seed // 2 % 2]
    y, x, _, _ = oracle.table(n, p, q=2, hidden=rng.choice([0, 0.2]), seed=seed)
    y[(y == 1) & (rng.random(y.shape) < rng.random(p) ** 0.3)] = 0
    names = [f"t{j}" for j in range(p)]
    taxa = rng.choice(["", *"abcd"], (p, 3))
    if seed % 4 == 0:  # close relatives are all but identical, and their responses are steep
        genus = np.arange(p) % max(p // 4, 2)
        taxa = np.column_stack([genus % 2, genus % 4, genus]).astype(str)
        z = np.column_stack([x, rng.normal(size=(n, 2))]) @ rng.normal(0, 3, (4, p))[:, genus]
        y = np.where(y < 0, y, z + rng.logistic(size=z.shape) > 0).astype(y.dtype)
    relatives = [
        {"taxonomy": pd.DataFrame(taxa, names, ["order", "family", "genus"])},
        {"tree": random_newick(rng, names[2:])},
    ][seed % 2]
    table, k = pd.DataFrame(oracle.with_nan(y), columns=names), [None, 1, 2][seed % 3]
    got = fit(table, x, k=k, k_max=4, link=link, prior="pooled", **relatives)
    assert got.converged
    assert np.isfinite(got.beta_sd).all()


@pytest.mark.parametrize(
    ("formula", "message"), [(None, "a value for 'mass'"), ("~ size + (1 | guild)", "no group")]
)
def test_a_trait_formula_that_cannot_work_is_explained(fit, formula, message):
    traits = pd.DataFrame({"size": range(8), "mass": np.nan, "guild": list("ab") * 4})
    with pytest.raises(fd.FlairError, match=message):
        fit(np.tri(12, 8), traits=traits, trait_formula=formula, k=1)
