import numpy as np
import pytest

from flair_dask.values.lineages import joined, taxon_labels


@pytest.mark.parametrize(
    "labels",
    [
        {",P,F,Aus": "Aus", ",p,,AUS": "Aus", ",,F,aus": "Aus", ",P,F,": "", ",Q,,": ""},
        {",P,F,Aus": "Aus (F)", ",Q,G,Aus": "Aus (G)", ",P,,Aus": "Aus (F)", ",P,F,Bus": "Bus"},
        {",P,F,Aus": "Aus (F)", ",Q,G,Aus": "Aus (G)", ",,,Aus": "Aus (no family)"},
        {",P,,Aus": "Aus (P)", ",Q,G,Aus": "Aus (Q)"},
        {",P,F,Aus": "Aus (F, P)", ",Q,F,Aus": "Aus (F, Q)", ",Q,G,Aus": "Aus (G)"},
        {"18S,P,F,Aus": "Aus (18S)", "ITS,P,,Aus": "Aus (ITS)", "ITS,P,F,Bus": "Bus"},
    ],
)
def test_a_taxon_is_its_lineage(labels):
    lineages = np.array([lineage.split(",") for lineage in labels], object)
    for step in (1, -1):
        found = taxon_labels(["marker", "phylum", "family", "genus"], joined(lineages[::step]))
        assert found.tolist() == [*labels.values()][::step]
