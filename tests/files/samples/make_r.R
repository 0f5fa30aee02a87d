# Writes the R files of this folder. Run it here with Rscript.
visits <- data.frame(
  id = c("007", "7", NA, "Zoë"),
  arm = factor(c("Placebo", "Drug", NA, "Drug"), levels = c("Placebo", "Drug")),
  grade = ordered(c("low", "high", "mid", NA), levels = c("low", "mid", "high")),
  n = 1:4,
  count = c(5L, NA, 7L, 8L),
  y = c(1.5, NA, 2.5, 3.25),
  done = c(TRUE, FALSE, NA, TRUE),
  day = as.Date(c("2024-01-31", NA, "1969-12-31", "2024-03-01")),
  seen = as.POSIXct("2024-07-01 12:00", tz = "Europe/Berlin") + c(0, 60, NA, 3600),
  elapsed = as.difftime(c(0, 12, 36, NA), units = "hours")
)
visits$scaled <- scale(c(1, 2, 3, 4), center = 1, scale = 2)
visits$pain <- structure(c(1, 3, 9, 2), labels = c(Mild = 1, Moderate = 2, Severe = 3), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
saveRDS(visits, "visits.rds")

nested <- data.frame(y = c(1.5, 2.5), row.names = c("Ann", "Bo"))
nested$extra <- list(1:2, "a")
class(nested) <- c("tbl_df", "tbl", "data.frame")
seed <- 1
save(visits, nested, seed, file = "several.rda", compress = "xz")

# as.character is not carried out until its result is used, and the file holds the numbers.
texts <- data.frame(
  site = as.character(c(101, NA, 102, 100000)),
  whole = as.character(c(1L, NA, 100000L, -3L)),
  awkward = as.character(c(0.1 + 0.2, 1 / 3, 0.0001, 123456.7)),
  kind = factor(c("", " ", "LOCF", "LOCF ")),
  kept_na = addNA(factor(c("a", NA, "b", "a"))),
  rna = c("<50", "120", NA, "> 750000")
)
saveRDS(texts, "texts.rds")

library(lubridate)
start <- ymd("2024-01-01")
Scaled <- setClass("Scaled", contains = "numeric", representation(power = "numeric"))
classes <- data.frame(y = c(1.5, 2.5, 3.5))
classes$period <- weeks(c(1, 2, NA)) + hours(1) + minutes(2) + seconds(3)
classes$duration <- dweeks(1:3)
classes$interval <- interval(start, start + days(1:3))
classes$months <- months(1:3)
classes$s4 <- Scaled(c(1, 2, 3), power = c(0, 1, 2))
classes$month <- zoo::as.yearmon(2024 + 0:2 / 4)
classes$clock <- hms::hms(hours = c(1, 2, 30))
classes$as_is <- I(c(4, 5, 6))
classes$bytes <- as.raw(1:3)
classes$matrix <- matrix(c("a", "b", "c", "d", "e", "f"), 3)
saveRDS(classes, "classes.rds")

# What else a workspace holds, also as an attribute of the table.
table <- structure(data.frame(y = c(1.5, 2.5, 3.5)), made_by = function(x) x)
own <- compiler::cmpfun(function(x, ...) for (i in x) if (i > 1) print(i + 1))
from_base <- nchar
bytes <- as.raw(1:5)
lazy <- (function(unused) function() unused)(1 + 2)
attached <- as.environment("package:stats")
model <- lm(y ~ 1, table)
object <- setClass("Plain", representation(a = "numeric"))(a = 1)
for (k in 1:1200) assign(paste0("x", k), k)
save(list = c("own", "from_base", "bytes", "lazy", "attached", "model", "object", paste0("x", 1:1200), "table"),
  file = "workspace.RData", compress = "xz")
save(texts, own, file = "ascii.rda", ascii = TRUE, compress = "bzip2")
