"""Trees as other programs write them."""

import pandas as pd
import pytest

from flair_dask import FlairError
from flair_dask.ingestion.annotations.trees import parse_newick

SPECIES = pd.Index(["Aus bus", "d'Urville", "c"], dtype=object)
TRANSLATED = """#NEXUS
[R-package APE; tree x = y]
BEGIN TREES;
    TRANSLATE
        1 c,
        2 'd''Urville',
        3 Aus bus
    ;
    TREE * UNTITLED = [&R] (3:1,(2[&rate=1,range={1,2}]:2,1:3)1:1);
END;
"""


@pytest.mark.parametrize(
    "text",
    [
        TRANSLATED,
        "#nexus\nbegin trees;\ntree 'a; b' [&lnP=-1] = ('Aus bus':1,d'Urville:2,c:3);\nend;",
        "(Aus_bus_ott12:1,_R_d'Urville:2,'c;size=9;':3);",
        "(Aus_bus:1,d'Urville:2,c:3,c_ott1:4,_R_Aus_bus:5);",
    ],
)
def test_each_species_finds_its_tip(text):
    tree = parse_newick(text, "tree")
    assert tree.length[tree.find(SPECIES)].tolist() == [1, 2, 3]


def test_numbers_are_tips_too():
    tree = parse_newick("(1:1,2:2,3,4:4);", "tree")
    assert tree.tips.index.tolist() == ["1", "2", "3", "4"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("((a:0,1,b:0,25):0,05,c:1,5);", "decimal commas"),
        ("#NEXUS begin trees; tree x = (a,b); tree y = (b,a); end;", "with 2 trees"),
        (TRANSLATED[:-15], "cut off"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(FlairError, match=message):
        parse_newick(text, "tree")
