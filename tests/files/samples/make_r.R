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
