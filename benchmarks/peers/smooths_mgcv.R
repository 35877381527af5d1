# mgcv's effects on the tables that `python -m benchmarks.peers.smooths FOLDER` writes.
# Usage: Rscript smooths_mgcv.R FOLDER tests/reference/smooths_mgcv.json
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
set.seed(0)
# The bases are of our kinds and sizes.
formulas <- list(
  curve = count ~ s(elevation, bs = "ps", k = 15),
  by_factor = count ~ cover + s(elevation, by = cover, bs = "ps", k = 15),
  map = count ~ s(x, y, k = 40),
  surface = count ~ s(elevation_score, waterdist_score, k = 40),
  slopes = count ~ elevation_score + s(landuse, bs = "re") + s(landuse, elevation_score, bs = "re")
)
read <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")), stringsAsFactors = TRUE)

effects <- function(name) {
  cells <- read(name)
  asked <- transform(read(paste0(name, "_asked")), area = 1)
  fit <- gam(update(formulas[[name]], . ~ . + offset(log(area))), poisson, cells, method = "REML")
  rows <- function(table) predict(fit, table, type = "lpmatrix")
  contrasts <- rows(asked)
  if (name == "slopes") {
    # The rise for one sd of the elevation.
    contrasts <- rows(transform(asked, elevation_score = elevation_score + 1)) - contrasts
  } else {
    # Each curve or surface has a mean of zero over its own ground.
    level_of <- function(table) if (name == "by_factor") as.character(table$cover) else rep("all", nrow(table))
    means <- rowsum(rows(cells) * cells$area, level_of(cells)) / c(rowsum(cells$area, level_of(cells)))
    contrasts <- contrasts - means[level_of(asked), ]
  }
  # Where points are few the mean is not the mode, which is what coef() gives.
  draws <- gam.mh(fit, ns = 20000, burn = 1000)$bs
  covariance <- vcov(fit, unconditional = TRUE)
  list(mean = c(contrasts %*% colMeans(draws)), sd = unname(sqrt(rowSums(contrasts %*% covariance * contrasts))))
}

results <- sapply(names(formulas), effects, simplify = FALSE)
results$version <- format(packageVersion("mgcv"))
jsonlite::write_json(results, arguments[2], digits = I(5), auto_unbox = TRUE)
