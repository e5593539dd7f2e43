"""Fits the first half of a file's rows by GPBoost's Vecchia-Laplace method, for bench/families.R.

Prints the seconds that took, and then the chance of each row of the second half. The response is the last column.
"""

import sys
import time

import gpboost
import numpy as np


def main(file: str) -> None:
    train, test = np.split(np.loadtxt(file, delimiter=",", skiprows=1), 2)
    # GPBoost misreads a column that is not contiguous.
    response = train[:, -1].copy()
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=train[:, :-1], cov_function="matern_ard", cov_fct_shape=2.5, gp_approx="vecchia",
        likelihood="bernoulli_logit", num_parallel_threads=2,
    )
    model.fit(y=response, X=np.ones((len(train), 1)))
    print(time.perf_counter() - start)
    found = model.predict(gp_coords_pred=test[:, :-1], X_pred=np.ones((len(test), 1)), predict_response=True)
    print(*found["mu"], sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
