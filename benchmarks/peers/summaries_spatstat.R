# Times spatstat on bei, with the same distances and correction as ours. Prints one line of JSON.
suppressMessages({library(spatstat); library(jsonlite)})
r <- seq(0, 125, length.out = 513)
seconds <- function(call) system.time(call)[["elapsed"]]
result <- list()
for (correction in c("isotropic", "translate")) {
  result[[paste("L envelope,", correction)]] <- seconds(
    envelope(bei, Lest, nsim = 999, r = r, correction = correction, global = TRUE, verbose = FALSE))
  result[[paste("pair correlation,", correction)]] <- median(replicate(3, seconds(
    pcf(bei, r = r, correction = correction))))
}
cat(toJSON(result, auto_unbox = TRUE), "\n")
