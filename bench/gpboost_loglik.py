"""Prints the seconds that GPBoost takes for one Vecchia log-likelihood; the argument is m."""

import sys
import timeit

import gpboost
import numpy as np


def seconds(neighbors: int) -> float:
    random = np.random.default_rng(1)
    model = gpboost.GPModel(
        gp_coords=random.random((10_000, 5)), cov_function="matern_ard", cov_fct_shape=2.5,
        gp_approx="vecchia", num_neighbors=neighbors, num_parallel_threads=2,
    )
    response = random.standard_normal(10_000)
    parameters = np.array([0.05, 1.0] + [1.25] * 5)
    return min(timeit.repeat(lambda: model.neg_log_likelihood(parameters, response), number=1, repeat=5))


if __name__ == "__main__":
    print(seconds(int(sys.argv[1])))
