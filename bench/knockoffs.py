"""Prints the columns, counted from one, that model-X knockoffs select: a line for the Lasso's statistic and one for a
forest's. Usage: knockoffs.py FILE FDR, where the file's last column is the response."""

import sys
import warnings

import numpy as np
from knockpy import KnockoffFilter


def main(file: str, fdr: float) -> None:
    warnings.simplefilter("ignore")
    table = np.loadtxt(file, delimiter=",", skiprows=1)
    x, y = table[:, :-1], table[:, -1]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    np.random.seed(1)
    knockoffs = None
    for statistic, options in (("lasso", {}), ("randomforest", {"feature_importance": "default"})):
        selector = KnockoffFilter(ksampler="gaussian", fstat=statistic)
        chosen = selector.forward(X=x, y=y, Xk=knockoffs, fdr=fdr, fstat_kwargs=options)
        knockoffs = selector.Xk
        print("chosen", *(np.flatnonzero(chosen) + 1))


main(sys.argv[1], float(sys.argv[2]))
