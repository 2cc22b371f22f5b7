# Writes the tables in this folder from simulated answers. They are from mirt 1.46.1 and TAM 4.3-25.
# Each *-scores.csv has the program's own expected score of every item, at the ability in its first column.
library(mirt)
library(TAM)
set.seed(3)
ability <- rnorm(600)
answers <- function(slope, thresholds) {
  sapply(ability, function(theta) {
    weights <- exp(cumsum(c(0, slope * (theta - thresholds))))
    sample(seq_along(weights) - 1, 1, prob = weights)
  })
}
binary <- cbind(r1 = answers(1.2, -0.5), r2 = answers(0.9, 0.4), r3 = answers(1.6, 0), r4 = answers(1.1, 1),
                r5 = answers(1.4, -1))
stepped <- cbind(p1 = answers(1, c(-1, 0.2, 1)), p2 = answers(0.8, c(0.5, -0.3)),
                 p3 = answers(1.3, c(-0.6, 0.1, 1.4)))
mixed <- cbind(binary[, 1:2], stepped)
save_as <- function(table, ...) write.csv(table, paste0(paste(..., sep = "-"), ".csv"))

with_mirt <- function(name, data, types, readable = TRUE) {
  fit <- mirt(data, 1, types, verbose = FALSE, TOL = 0.01)
  save_as(coef(fit, simplify = TRUE)$items, "mirt", name)
  if (!readable) return()
  save_as(coef(fit, simplify = TRUE, IRTpars = TRUE)$items, "mirt", name, "irt")
  at <- matrix(c(-1, 0.7))
  scores <- sapply(colnames(data), function(item) expected.item(extract.item(fit, item), at))
  rownames(scores) <- at
  save_as(scores, "mirt", name, "scores")
}
with_mirt("3pl", binary, "3PL")
with_mirt("graded", mixed, c("2PL", "3PL", "graded", "graded", "graded"))
with_mirt("gpcm", mixed, c("2PL", "3PL", "gpcm", "gpcm", "gpcm"))
with_mirt("both", mixed, c("2PL", "2PL", "graded", "gpcm", "gpcm"), readable = FALSE)
with_mirt("nominal", stepped, "nominal", readable = FALSE)
with_mirt("rsm", stepped[, -2], "rsm", readable = FALSE)

# TAM keeps the chances of its last iteration but one, so they match its tables only at full convergence.
tight <- list(conv = 1e-10, convD = 1e-10, convM = 1e-10, maxiter = 3000, progress = FALSE)
with_tam <- function(name, fit, tables) {
  for (table in tables) save_as(fit[[table]], "tam", name, table)
  chances <- IRT.irfprob(fit)
  nodes <- c(9, 12)
  scores <- apply(chances[, , nodes], c(3, 1), function(p) sum(p * (seq_along(p) - 1), na.rm = TRUE))
  rownames(scores) <- attr(chances, "theta")[nodes, 1]
  save_as(scores, "tam", name, "scores")
}
with_tam("rasch", tam.mml(binary, control = tight), c("item", "xsi"))
with_tam("2pl", tam.mml.2pl(binary, control = tight), c("item", "item_irt"))
free <- tam.mml.3pl(binary, guess = rep(0.2, 5), control = tight)
# This model converges too slowly for that, so it is fitted again with its parameters fixed.
fixed <- tam.mml.3pl(binary, guess = rep(0.2, 5), xsi.fixed = cbind(1:5, free$xsi$xsi),
                     gammaslope.fixed = cbind(1:5, free$gammaslope), control = tight)
with_tam("3pl", fixed, "item")
with_tam("gpcm", tam.mml.2pl(mixed, irtmodel = "GPCM", control = tight), c("item", "item_irt", "xsi"))
save_as(tam.mml.2pl(mixed, control = tight)$item, "tam", "nominal", "item")
