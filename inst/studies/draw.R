# Reads the studies' results and draws them, for the vignettes.

library(ggplot2)
theme_set(theme_bw() + theme(legend.position = "bottom", panel.grid.minor = element_blank()))

# Okabe and Ito's palette, which colour-blind readers tell apart.
palette <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
colours <- function(name = NULL) scale_colour_manual(name, values = palette)
truth <- data.frame(column = 1:5, relevance = c(10, 5, 2, 1, 0.5))

results <- function(study) read.csv(system.file("studies", "results", paste0(study, ".csv"), package = "vgpr"))

# One number at a time, since format() gives a whole vector one notation.
figures <- function(x, digits = 2) vapply(signif(x, digits), format, "", big.mark = ",", drop0trailing = TRUE)

span <- function(x) paste(unique(format(range(x), big.mark = ",", scientific = FALSE, trim = TRUE)), collapse = " to ")

machines <- function(hardware) {
  names <- gsub("[(]R[)]| Processor| @ [^ ]+", "", hardware)
  sub(" x([0-9]+)$", ", \\1 threads", sub(" x1$", ", one thread", names))
}

provenance <- function(table) {
  paste0(
    if (table$size[1] == "quick") "**These results are from the quick size, not the paper's, and settle nothing.** ",
    "*n = ", span(table$n), if (length(unique(table$seed)) > 1) "; seeds " else "; seed ", span(table$seed),
    "; vgpr ", toString(sort(unique(table$version))), "; ",
    paste(machines(unique(table$hardware)), collapse = "; "), ".*"
  )
}

verdict <- function(holds, what = "finding") {
  paste0("This ", if (isTRUE(holds)) "reproduces" else "does not reproduce", " the ", what, ".")
}

relevance_axis <- function() {
  scale_y_continuous("Relevance", trans = scales::pseudo_log_trans(0.01), breaks = c(0, 0.1, 0.5, 2, 10))
}

true_lines <- function() geom_hline(aes(yintercept = relevance, colour = factor(column)), truth, linetype = "dashed")

draw_path <- function(table) {
  # Most penalties leave the model empty, so the plot starts just before the first entry.
  entries <- tapply(table$lambda * (table$relevance > 0), table$design, max)
  table <- table[table$lambda <= 4 * entries[table$design], ]
  ticks <- c(outer(c(1, 3), 10^(-2:4)))
  ggplot(mapping = aes(-log2(lambda), relevance, group = column)) +
    true_lines() +
    geom_line(data = table[table$column > 5, ], colour = "grey60") +
    geom_line(aes(colour = factor(column)), table[table$column <= 5, ]) +
    geom_vline(aes(xintercept = -log2(lambda)), unique(table[table$chosen, c("design", "lambda")])) +
    facet_wrap(~design, scales = "free_x") +
    scale_x_continuous("Penalty (solid line: the chosen model)", breaks = -log2(ticks), labels = figures(ticks)) +
    relevance_axis() +
    colours("Covariate")
}

describe_path <- function(table) {
  parts <- lapply(split(table[table$chosen, ], table$design[table$chosen]), function(at) {
    shares <- range(at$relevance[1:5] / truth$relevance)
    found <- sum(at$relevance[1:5] > 0)
    fakes <- sum(at$relevance[-(1:5)] > 0)
    paste0(
      "with ", at$design[1], " covariates, ", if (found == 5) "all five" else paste(found, "of the 5"), " and ",
      if (fakes == 0) "no" else fakes, if (fakes > 1) " fakes" else " fake", ", at ", figures(shares[1], 3), " to ",
      figures(shares[2], 3), " times the true relevances, in ",
      figures(at$seconds[1]), " processor seconds"
    )
  })
  paste(parts, collapse = "; ")
}
