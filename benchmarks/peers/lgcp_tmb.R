# Usage: Rscript lgcp_tmb.R LIBRARY PROBLEM.json VARIANT
# Fits the problem with TMB and prints one line of JSON. VARIANT says where the
# coefficients go: "outer" (optimised by nlminb) or "inner" (integrated with the field).
suppressMessages({library(TMB); library(Matrix); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(arguments[1])
problem <- fromJSON(arguments[2])

if (is.null(problem$mass)) {
  path <- function(n) bandSparse(n, k = 0:1, symmetric = TRUE,
                                 diagonals = list(c(1, rep(2, n - 2), 1), rep(-1, n - 1)))
  path_eigenvalues <- function(n) 2 - 2 * cos(pi * (0:(n - 1)) / n)
  ny <- problem$shape[1]
  nx <- problem$shape[2]
  G <- kronecker(Diagonal(ny), path(nx)) + kronecker(path(ny), Diagonal(nx))
  data <- problem[c("counts", "weights", "cell", "design", "offset", "h", "range_rate", "sigma_rate")]
  data$G <- as(as(G, "generalMatrix"), "TsparseMatrix")
  data$eigenvalues <- as.vector(outer(path_eigenvalues(nx), path_eigenvalues(ny), "+"))
  size <- nx * ny * max(problem$periods, 1)
} else {
  size <- length(problem$mass)
  matrix_of <- function(parts) sparseMatrix(parts$rows, parts$columns, x = parts$values,
                                            dims = parts$shape, index1 = FALSE, repr = "T")
  data <- problem[c("values", "weights", "design", "mass", "eigenvalues", "range_rate", "sigma_rate")]
  data <- c(data, list(polygon = as.integer(problem$polygon), A = matrix_of(problem$A),
                       G = matrix_of(problem$G)))
}
start <- list(beta = c(problem$level, rep(0, ncol(data$design)))[seq_len(ncol(data$design))],
              log_range = problem$start[1], log_sigma = problem$start[2], u = rep(0, size))
if (!is.null(problem$periods)) start$logit_rho <- 0
name <- tools::file_path_sans_ext(basename(arguments[1]))
random <- if (arguments[3] == "inner") c("beta", "u") else "u"

now <- function() proc.time()[["elapsed"]]
began <- now()
objective <- MakeADFun(data, start, random = random, DLL = name, silent = TRUE)
taped <- now()
optimum <- nlminb(objective$par, objective$fn, objective$gr)
optimised <- now()
report <- sdreport(objective)
finished <- now()

status <- readLines("/proc/self/status")
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE))) / 1024
hyper <- c("log_range", "log_sigma")
cat(toJSON(list(tape = taped - began, optimise = optimised - taped, sdreport = finished - optimised,
                converged = optimum$convergence == 0, mode = unname(optimum$par[hyper]),
                sd = unname(sqrt(diag(report$cov.fixed))[hyper]), `peak MB` = peak),
           auto_unbox = TRUE, digits = 8), "\n")
