# The colours, the theme, and the labels and titles that all the package's plots share. plot-axes.R has their axes.

# These are Okabe and Ito's colours, which colour-blind readers can tell apart.
plot_colours <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

plot_theme <- function() {
  ggplot2::theme_bw() +
    ggplot2::theme(
      panel.grid.minor = ggplot2::element_blank(), strip.background = ggplot2::element_blank(),
      strip.placement = "outside", panel.spacing.x = ggplot2::unit(1, "lines")
    )
}

# Cuts the `labels` to `width` characters. The cut is made before the last four characters, since long names often
# differ only at their ends. Labels that are then equal get a number to tell them apart.
shortened <- function(labels, width = 28) {
  long <- nchar(labels) > width
  labels[long] <- paste0(substr(labels[long], 1, width - 7), "...", substring(labels[long], nchar(labels[long]) - 3))
  make.unique(labels, sep = " #")
}

# Formats numbers for an axis or a label. Commas part the thousands if any value reaches 10,000, and only extreme sizes
# get a power of ten. All values get the same number of decimals, unless `singly` is TRUE. `digits` is as for
# format().
plain_numbers <- function(values, singly = FALSE, digits = NULL) {
  if (singly) return(vapply(values, plain_numbers, "", digits = digits))
  big_mark <- if (any(abs(values) >= 1e4, na.rm = TRUE)) "," else ""
  format(values, digits = digits, big.mark = big_mark, scientific = 6, trim = TRUE)
}

# Returns the `most` commonest of some categories' `codes`, in increasing order of the code.
commonest <- function(codes, most) sort(as.double(names(utils::head(sort(-table(codes)), most))))

# Returns a factor whose levels are in the order of first appearance, so that ggplot2 does not sort them.
in_order <- function(labels) factor(labels, unique(labels))

# Returns the labels of some covariate objects, cut to `width`, with " (doubtful)" after those that were not selected.
marked_labels <- function(covariates, width) {
  is_selected <- field_of(covariates, "is_selected")
  labels <- shortened(field_of(covariates, "label"), if (all(is_selected)) width else width - 11)
  paste0(labels, ifelse(is_selected, "", " (doubtful)"))
}

# Returns the colour scale for a logical `is_selected`: blue for a selected covariate, and grey for any other.
selection_colours <- function() {
  ggplot2::scale_colour_manual(
    values = c(`TRUE` = plot_colours[1], `FALSE` = "grey45"), aesthetics = c("colour", "fill"), guide = "none"
  )
}

# Returns a scale with a colour for each of the `levels`. If they are too many, NULL leaves ggplot2's default.
class_colours <- function(levels) {
  if (length(levels) > length(plot_colours)) return(NULL)
  ggplot2::scale_colour_manual(values = plot_colours, aesthetics = c("colour", "fill"), name = NULL)
}

# Returns the title of an axis that shows the mean response.
response_title <- function(fit) family_rules(fit)$response_title(fit, shortened(fit$response, 40))

# Returns whether effects are drawn as rates. Under a log link an offset is the log of an exposure, and effects are
# drawn for one unit of exposure.
shows_rates <- function(fit) !is.null(fit$offset) && identical(fit$family$link, "log")

# Returns the title of the mean response in a plot that shows rates where shows_rates() says so.
plotted_title <- function(fit) paste0(response_title(fit), if (shows_rates(fit)) " per unit of exposure")

# Returns a phrase for the linear predictor, such as "the log hazard".
link_title <- function(fit) family_rules(fit)$link_title(fit, shortened(fit$response, 40))

# Returns a covariate's encoded `values` as text.
value_labels <- function(values, coding) {
  shown <- decode(values, coding)
  if (is_plain_number(shown)) distinct_numbers(shown) else paste(shown)
}

# Returns numbers as text with four significant digits, or as many more as it takes to keep the rounding under a
# hundredth of the least gap between them. A whole part is never rounded, since it may be a code such as a date.
distinct_numbers <- function(values) {
  least_gap <- min(diff(sort(unique(values))), Inf)
  is_enough <- function(digits) all(abs(signif(values, digits) - values) <= least_gap / 100, na.rm = TRUE)
  plain_numbers(values, singly = TRUE, digits = Find(is_enough, 4:15, nomatch = 15))
}

# Returns `count` fixed offsets between -1 and 1 that look random. They spread out points that would overlap, and leave
# the user's random numbers alone.
fixed_jitter <- function(count) sin(seq_len(count) * 1e4)
