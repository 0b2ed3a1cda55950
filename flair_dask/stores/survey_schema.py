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
# In the truth of a simulation with reads. All are in natural log reads.
ABUNDANCE_BETA = Variable("abundance_beta", ("species", "covariate"), "float64", "coefficients")
ABUNDANCE_LOADINGS = Variable(
    "abundance_loadings", ("species", "factor"), "float64", "loadings on the presences' factors"
)
OWN_FACTORS = Variable("own_factors", ("sample", "own_factor"), "float64", "factors of reads alone")
OWN_LOADINGS = Variable("own_loadings", ("species", "own_factor"), "float64", "loadings on those")
DEPTH_SLOPE = Variable("depth_slope", ("species",), "float64", "slope on centred log depth")
ABUNDANCE_EFFECTS = Variable("abundance_effects", ("species", "level"), "float32", "random effects")
ABUNDANCE_SD = Variable("abundance_sd", ("species",), "float64", "sd of the noise in log reads")
OPTIONAL_TRUTH = (
    *(SITE, BASIS, EFFECTS, ABUNDANCE_BETA, ABUNDANCE_LOADINGS, OWN_FACTORS, OWN_LOADINGS),
    *(DEPTH_SLOPE, ABUNDANCE_EFFECTS, ABUNDANCE_SD),
)

COVARIATES = "covariates"
TRUTH = "truth"
UNOBSERVED = -1
# A table of up to so many cells takes only milliseconds to write or read.
LIGHT_CELLS = 2**24
SURVEY_CHUNK_SAMPLES = 1024
# The chunks of the arrays with one value a species. Each covers whole chunks of Y.
SPECIES_CHUNK = 16384


def chunk_shape(samples: int) -> tuple[int, int]:
    """Chunks of `Y`: up to a million cells, and a power of two wide."""
    height = min(samples, SURVEY_CHUNK_SAMPLES)
    return height, min(1 << ((2**20 // height).bit_length() - 1), SPECIES_CHUNK)
