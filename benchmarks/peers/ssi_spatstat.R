# Seconds for one call of rSSI on the sweat window, and its number of points.
suppressMessages(library(spatstat.random))
set.seed(0)
window <- spatstat.geom::owin(c(1, 2592), c(1, 1944))
runs <- replicate(5, {
  seconds <- system.time(pattern <- rSSI(70, win = window))[["elapsed"]]
  c(seconds, pattern$n)
})
cat(median(runs[1, ]), mean(runs[2, ]), "\n")
