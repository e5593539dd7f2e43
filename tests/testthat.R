library(testthat)
library(vgpr)

test_check("vgpr")
