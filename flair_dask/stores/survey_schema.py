"""The arrays of a survey store."""

from flair_dask.stores.arrays import Variable

Y = Variable("y", ("sample", "species"), "int8", "1 present, 0 absent, -1 unobserved")
SAMPLE = Variable("sample", ("sample",), "str", "sample id")
SPECIES = Variable("species", ("species",), "str", "species id")
PRESENCES = Variable("presences", ("species",), "int32", "samples that hold the species")
OBSERVED = Variable("observed", ("species",), "int32", "samples in which it was looked for")
SAMPLE_PRESENCES = Variable("sample_presences", ("sample",), "int32", "species in the sample")
SAMPLE_OBSERVED = Variable("sample_observed", ("sample",), "int32", "species looked for in it")
DEPTH = Variable("depth", ("sample",), "float64", "total reads before any filter")
TAXONOMY = Variable("taxonomy", ("species", "rank"), "str", "taxon, empty where unnamed")
RANK = Variable("rank", ("rank",), "str", "taxonomic rank")
# In the truth of some simulations.
SITE = Variable("site", ("sample",), "int32", "the sample's site or group")
BASIS = Variable("basis", ("sample", "level"), "float32", "the groups, or the waves of a field")
EFFECTS = Variable("effects", ("species", "level"), "float32", "the species' random effects")

COVARIATES = "covariates"
TRUTH = "truth"
UNOBSERVED = -1
# The chunks of the arrays with one value a species. Each covers whole chunks of Y.
# A table of up to so many cells takes only milliseconds to write or read.
LIGHT_CELLS = 2**24
SURVEY_CHUNK_SAMPLES = 1024
SPECIES_CHUNK = 16384


def chunk_shape(samples: int) -> tuple[int, int]:
    """Chunks of `Y`: up to a million cells, and a power of two wide."""
    height = min(samples, SURVEY_CHUNK_SAMPLES)
    return height, min(1 << ((2**20 // height).bit_length() - 1), SPECIES_CHUNK)
