# Writes the files in this folder: Rscript make.R. It needs haven and phyloseq, with ape and Matrix.
library(phyloseq)

ponds <- paste0("pond", LETTERS[1:6])
otus <- paste0("otu", 1:4)
counts <- matrix(
  c(12, 0, 7, 0, 31, 0,  0, 5, 0, 0, 9, 44,  3, 0, 0, 18, 0, 0,  0, 26, 2, 6, 0, 0),
  6, dimnames = list(ponds, otus)
)
samples <- data.frame(
  ph = c(6.1, 7.2, 5.8, NA, 6.6, 7),
  habitat = factor(c("wood", "field", "wood", NA, "för", "field"), c("wood", "field", "för")),
  plot = c("1.1", "1.1", "1.10", "1.10", "NA", NA),
  burnt = c(TRUE, FALSE, NA, TRUE, FALSE, FALSE),
  visit = 1:6,
  day = as.Date("2021-03-15") + 0:5,
  time = as.POSIXct("2021-03-15 23:30", tz = "America/Lima") + 0:5,
  since = as.difftime(1:6, units = "weeks"),
  row.names = ponds
)
taxa <- matrix(
  c(rep("Bacteria", 4), "Bacillota", "Bacillota", NA, "Pseudomonadota",
    "Lactococcus", "Streptococcus", NA, "Vibrio"),
  4, dimnames = list(otus, c("Kingdom", "Phylum", "Genus"))
)
tree <- ape::read.tree(text = "((otu1:1,otu2:2):0.5,(otu3:3,otu4:4):0.25);")
ps <- phyloseq(
  otu_table(t(counts), taxa_are_rows = TRUE), sample_data(samples), tax_table(taxa), tree
)
saveRDS(ps, "phyloseq.rds")
saveRDS(phyloseq(otu_table(counts, taxa_are_rows = FALSE), tax_table(taxa)),
        "phyloseq_bare.rds", version = 2, compress = "xz")
saveRDS(otu_table(ps), "otu_table.rds", ascii = TRUE)

# DADA2 gives a plain integer matrix of samples by sequences.
seqtab <- counts
storage.mode(seqtab) <- "integer"
colnames(seqtab) <- strrep(c("ACGT", "AAGT", "ACCT", "ACGG"), 10)
saveRDS(seqtab, "seqtab.rds")
saveRDS(`rownames<-`(taxa, colnames(seqtab)), "seqtab_taxa.rds")

wide <- data.frame(otu_id = otus, t(counts), taxa, row.names = NULL)
long <- subset(psmelt(ps), Abundance > 0, c(OTU, Sample, Abundance))
sparse <- Matrix::Matrix(counts, sparse = TRUE)
gaps <- replace(seqtab, 1, NA)
traits <- data.frame(species = otus, size = c(1.5, 2, 4, 8))
saveRDS(wide, "wide.rds", compress = "bzip2")
saveRDS(samples, "samples.rds", compress = FALSE)
saveRDS(list(Y = counts, X = samples), "list.rds")

double <- function(x) 2 * x
save(ps, samples, double, file = "workspace.RData")
save(counts, long, sparse, gaps, traits, tree, file = "several.RData")
saveRDS(double, "function.rds")

# What read.csv, strptime and ape leave behind. These need no phyloseq.
runs <- data.frame(Run = factor(paste0("pond", LETTERS[6:1])), ph = 6:1)
runs$time <- strptime(c(paste0("2021-03-1", 1:5, " 23:30:15"), NA), "%F %T", tz = "America/Lima")
runs$plot <- as.character(c(1:4, 100000L, NA))
runs$dose <- as.character(c(NA, 0.1 * 1:5))
quoted <- ape::read.tree(text = "('otu1':1,'otu2':2,otu3:3,otu4:4);")
quoted$tip.label <- factor(quoted$tip.label, rev(quoted$tip.label))
save(runs, quoted, file = "leftovers.RData")

# psmelt's rows, where the samples' variables are named like ids and counts.
pooled <- ps
sample_data(pooled) <- data.frame(
  Sample = c("A", "B", "C"), SampleID = c("a", "b", "c"), Count = 1:6, row.names = ponds
)
melted <- suppressWarnings(psmelt(pooled))
joined <- merge(melted, data.frame(SampleID = c("a", "a", "b", "c"), visitor = 1:4))
relabelled <- transform(melted, Sample = SampleID)
save(melted, joined, relabelled, file = "melted.RData")

# What haven reads from SPSS and Stata.
library(haven)
spss <- data.frame(sample = ponds)
spss$ph <- labelled_spss(c(6, -99, 7, 999, 5, 0), c(dry = 0), na_values = -99, na_range = c(900, Inf))
spss$habitat <- labelled_spss(c(2, 1, 9, 3, 1, 2), c(wood = 1, field = 2, bog = 3, lost = 9), 9)
spss$observer <- labelled_spss(c("A", "X", "B", "A", "B", "A"), na_values = "X")
write_sav(spss, file <- tempfile())
spss <- read_sav(file, user_na = TRUE)
stata <- data.frame(sample = ponds)
stata$ph <- labelled(c(6, -99, 7, tagged_na("a"), 5, 0), c(Missing = -99, lost = tagged_na("a")))
write_dta(stata, file)
stata <- read_dta(file)
coded <- data.frame(sample = ponds, counts)
coded$otu1 <- labelled_spss(c(-9, 0, 1, 0, 1, 0), c(absent = 0, present = 1), -9)
save(spss, stata, coded, file = "haven.RData")

# Samples named by numbers. Each ph is its sample's number.
shuffled <- c(3, 1, 2, 6, 4, 5)
y_unnamed <- data.frame(counts, row.names = NULL)
y_named <- `rownames<-`(y_unnamed, 1:6)
y_shuffled <- y_unnamed[shuffled, ]
y_matrix <- as.matrix(y_shuffled)
y_hosts <- data.frame(species = "Apis", counts)[shuffled, ]
x_unnamed <- data.frame(ph = 1:6, shade = 0.5)
x_named <- read.csv(text = c("id,ph,shade", paste(1:6, 1:6, 0.5, sep = ",")), row.names = 1)
x_shuffled <- x_unnamed[6:1, ]
x_plots <- data.frame(ph = 6:1, plot = 6:1)
x_ponds <- data.frame(ph = 1:6, row.names = ponds)
x_capitals <- data.frame(ph = 1:6, pond = toupper(ponds))
save(list = ls(pattern = "^[xy]_"), file = "numbered.RData")
