# Table 1's data sets, from a folder that holds any of these files. None ships with the package.
#
# casp.csv.gz         UCI "Physicochemical Properties of Protein Tertiary Structure" (Prashant Rana):
#                     a header; the response first. The last quarter of the rows is the test set.
# pumadyn32nm.csv.gz  DELVE (Zoubin Ghahramani); kin40k.csv.gz (Anton Schwaighofer); gas.csv.gz (UCI,
#                     Alexander Vergara and co-authors): no header; the response last.
# slice.csv           UCI "Relative location of CT slices on axial axis": a header; the patient first
#                     and the response last. A quarter of the patients are the test set.
# temp-train.csv      The temperature data of Garnett, Osborne and Hennig (2013), with temp-test.csv:
#                     no header; the response last.

data_files <- c(
  casp = "casp.csv.gz", pumadyn32nm = "pumadyn32nm.csv.gz", kin40k = "kin40k.csv.gz", gas = "gas.csv.gz",
  slice = "slice.csv", temp = "temp-train.csv"
)

# The response `y`, the covariates `locs`, and the `test` rows.
load_data <- function(name, folder) {
  read <- function(file) unname(as.matrix(read.csv(file.path(folder, file), header = name %in% c("casp", "slice"))))
  values <- read(data_files[[name]])
  n <- nrow(values)
  if (name == "casp") return(list(y = values[, 1], locs = values[, -1], test = seq(n - round(n / 4) + 1, n)))
  test <- sample.int(n, round(n / 4))
  if (name == "slice") {
    patients <- unique(values[, 1])
    test <- which(values[, 1] %in% patients[sample.int(length(patients), round(length(patients) / 4))])
    values <- values[, -1]
  } else if (name == "temp") {
    values <- rbind(values, read("temp-test.csv"))
    test <- seq(n + 1, nrow(values))
  }
  list(y = values[, ncol(values)], locs = values[, -ncol(values)], test = test)
}
