# The same job in terra: Rscript terra.R SCENE OUT
# With "algebra" as a third argument it uses raster algebra on the coefficients, not predict().
suppressMessages(library(terra))
arguments <- commandArgs(trailingOnly = TRUE)
terraOptions(progress = 0, tempdir = arguments[2], datatype = "FLT8S")
names <- c("blue", "green", "red", "nir", "swir1", "swir2")
bands <- rast(file.path(arguments[1], paste0(names, ".tif")))
names(bands) <- names
plots <- read.csv(file.path(arguments[1], "plots.csv"))
plots <- cbind(plots, extract(bands, as.matrix(plots[c("x", "y")])))
model <- glm(reformulate(names, "forest"), binomial, plots)
linear <- if (length(arguments) > 2) sum(bands * coef(model)[-1]) + coef(model)[1] else predict(bands, model)
cuts <- c(-Inf, qlogis(c(0.1, 0.3, 0.5, 0.7, 0.9)), Inf)
strata <- classify(linear, cbind(head(cuts, -1), cuts[-1], 1:6),
  filename = file.path(arguments[2], "map.tif"), datatype = "INT1U",
  gdal = c("TILED=YES", "COMPRESS=DEFLATE", "ZLEVEL=1")
)
cat('{"counts": [', paste(sprintf("%.0f", freq(strata)$count), collapse = ", "), "]}\n")
