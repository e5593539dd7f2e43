destination: out/site

template:
  bootstrap: 5

reference:
  - title: Select, fit and predict
    contents: [vgpr_fit, vgpr_path, vgpr_control, predict.vgpr_fit, simulate.vgpr_fit, vgpr_add, vgpr_random,
      vgpr_gp, vgpr_times]
  - title: Read a fit
    contents: [summary.vgpr_fit, autoplot.vgpr_fit, vgpr_effects, vgpr_slopes, vgpr_sobol, residuals.vgpr_fit,
      vgpr_fit-methods, tidy.vgpr_fit]
  - title: Test, compare and resample
    contents: [vgpr_test, vgpr_treatment, vgpr_stability, vgpr_cv]
  - title: Inside other packages
    contents: [vgpr_parsnip, vgpr_mlr3, vgpr_caret]
  - title: Building blocks
    contents: [vgpr_order, vgpr_loglik, vgpr_screen]
