# Writes the files of this folder, whose numbers are invented: Rscript make.R
cells <- function(x, ages = 70:72) matrix(x, 3, 2, dimnames = list(ages, 2000:2001))
Dxt <- cells(c(10, 20, 30, 40, 50, NA))
Ext <- cells(c(1000, 900, 800, 700, 600, 500))
open <- c("70", "71", "72+")

stmomo <- function(...) structure(modifyList(list(
  Dxt = Dxt, Ext = Ext, ages = 70:72, years = 2000:2001, type = "central", series = "male", label = "Utopía"
), list(...)), class = "StMoMoData")
demog <- function(..., class = "demogdata") structure(modifyList(list(
  type = "mortality", label = "Utopía", lambda = 0, year = 2000:2001, age = c(70, 71, 72),
  rate = list(female = cells(Dxt / Ext / 2, open), male = cells(Dxt / Ext, open)),
  pop = list(male = cells(Ext, open), female = cells(4 * Ext, open))
), list(...)), class = class)

UT <- stmomo()
for (version in 2:3) {
  save(UT, file = sprintf("stmomo_%d.rda", version), version = version)
  saveRDS(UT, sprintf("stmomo_%d.rds", version), version = version)
}
save(UT, file = "stmomo_ascii.rda", ascii = TRUE, compress = "gzip")
unmarked <- iconv("Utopía", "UTF-8", "latin1", mark = FALSE)
saveRDS(stmomo(label = unmarked), "stmomo_unmarked.rds", version = 2)
saveRDS(stmomo(label = iconv("Utopía", "UTF-8", "latin1")), "stmomo_latin1.rds")
saveRDS(Dxt, "matrix.rds")
years <- 2020:2021
ages <- 0:2
save(Dxt, Ext, ages, years, UT, file = "pair.rda")
helper <- function(x) x + 1
save(helper, file = "function.rda")
code <- base::nchar
save(Dxt, code, file = "code.rda")
x <- structure(Dxt / Ext, class = "ratetable", summary = code)
saveRDS(x, "ratetable.rds")
saveRDS(array(x, dim(x), dimnames(x)), "ratetable_bare.rds")

initial <- stmomo(Ext = Ext + Dxt / 2, type = "initial")
rows <- data.frame(
  Year = 2000L, Age = 70:72, OpenInterval = c(FALSE, FALSE, TRUE), sex = factor(c("m", NA, "f"), c("f", "m")),
  deaths = c(1L, NA, 3L), exposure = c(10.5, NA, 30), area = c("東京", NA, "NA"), taken = as.Date("2001-02-03")
)
tibble <- tibble::as_tibble(rows)
tibble$notes <- list(1, "a", NULL)
sexes <- array(c(Dxt, 2 * Dxt), c(3, 2, 2), c(dimnames(Dxt), list(c("female", "male"))))
steps <- function(ages) matrix(seq_along(ages), dimnames = list(ages, 2000))

objects <- list(
  initial = initial,
  fit = structure(list(
    Dxt = Dxt, Ext = initial$Ext, wxt = Dxt * 0, ages = 70:72, years = 2000:2001,
    data = stmomo(type = "initial", series = "unknown", label = "unknown")
  ), class = "fitStMoMo"),
  unlabelled = stmomo(Dxt = unname(Dxt), Ext = unname(Ext)),
  marked = stmomo(Dxt = cells(Dxt, open), Ext = cells(Ext, open)),
  demog = demog(),
  rates_only = demog(pop = NULL),
  smoothed = demog(obs.var = list(male = Ext), pop = list(male = cells(c(NA, Ext[-1]), open))),
  fertility = demog(type = "fertility"),
  population = demog(type = "population", rate = NULL),
  forecast = demog(class = c("fmforecast", "demogdata")),
  countries = list(UK = list(deaths = Dxt, exposure = t(Ext)), FR = list(deaths = 2 * Dxt, exposure = Ext)),
  shifted = list(deaths = Dxt, exposure = cells(Ext, 71:73)),
  nested = list(only = Dxt, note = "a"),
  turned = t(Dxt),
  framed = data.frame(Dxt),
  sexes = aperm(sexes, c(3, 2, 1)),
  one_year = sexes[, 1, ],
  bound = cbind(year = 2000, age = 70:72, deaths = 1:3),
  bare = unname(Dxt),
  numbered = matrix(1:6, 3, dimnames = list(70:72, 1:2)),
  named = `dimnames<-`(unname(Dxt), list(age = 70:72, year = 2000:2001)),
  cohorts = `dimnames<-`(Dxt, list(age = 70:72, cohort = 1930:1931)),
  hazards = structure(sexes, class = "ratetable"),
  abridged = steps(c(0, 1, 5, 10, 15)),
  fives = steps(c(60, 65, 70)),
  groups = steps(c("60-64", "65-69", "70+")),
  rows = rows,
  tibble = tibble,
  helper = helper,
  model = lm(exposure ~ Age, rows)$terms
)
save(list = names(objects), envir = list2env(objects), file = "workspace.RData")
