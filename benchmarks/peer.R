# Times quantreg on one problem and prints the median in seconds, then the levels solved.
# Usage: Rscript peer.R FILE PATIENTS REPEATS RESAMPLES
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- as.integer(arguments[2:4])
table <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), counts[1], byrow = TRUE)
y <- table[, 1]
event <- table[, 2]
x <- table[, -(1:2)]
colnames(x) <- paste0("x", seq_len(ncol(x)))
grid <- seq(0, 0.8, 0.01)

work <- if (counts[3] == 0) {
  function() ncol(crq.fit.pen(x, y, event, grid = grid)$sol)
} else {
  function() {
    dim(boot.crq(x, y, event, grid[-1], "PengHuang", R = counts[3], bmethod = "Bose", grid = grid)$A)[2]
  }
}
few <- seq_len(min(nrow(x), 1000))
invisible(crq.fit.pen(x[few, ], y[few], event[few], grid = grid))
seconds <- numeric(counts[2])
for (k in seq_along(seconds)) {
  start <- Sys.time()
  levels <- work()
  seconds[k] <- as.numeric(Sys.time() - start, units = "secs")
}
cat(median(seconds), levels, "\n")
