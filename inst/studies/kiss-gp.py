"""Additive KISS-GP by GPyTorch: python3 kiss-gp.py FOLDER ROWS COLUMNS STEPS

FOLDER holds `y`, and `locs` with the test rows last, as R's writeBin() wrote them. The predictions
go to `predicted` beside them.
"""

import sys
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import torch

GRID_SIZE = 32


class Additive(gpytorch.models.ExactGP):
    """A sum of one-dimensional processes, each interpolated from a grid."""

    def __init__(self, locs: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(locs, y, gpytorch.likelihoods.GaussianLikelihood())
        each = torch.Size([locs.shape[1]])
        base = gpytorch.kernels.MaternKernel(nu=2.5, batch_shape=each)
        base.lengthscale = 0.2
        self.level = gpytorch.means.ConstantMean()
        self.parts = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.GridInterpolationKernel(base, GRID_SIZE, grid_bounds=[(0.0, 1.0)]),
            batch_shape=each,
        )
        self.parts.outputscale = 1 / locs.shape[1]

    def forward(self, locs: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        covariance = self.parts(locs.T.unsqueeze(-1)).evaluate_kernel().sum(-3)
        return gpytorch.distributions.MultivariateNormal(self.level(locs), covariance)


def main(folder: Path, rows: int, columns: int, steps: int) -> None:
    warnings.filterwarnings("ignore", ".*deprecated")
    torch.manual_seed(1)
    y = torch.from_numpy(np.fromfile(folder / "y"))
    locs = np.fromfile(folder / "locs").reshape(columns, -1).T
    locs = torch.from_numpy((locs - locs.min(0)) / np.ptp(locs, axis=0)).float()
    model = Additive(locs[:rows], ((y - y.mean()) / y.std()).float())
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
    # The grid's structure is used only by the iterative solver.
    with gpytorch.settings.max_cholesky_size(0), gpytorch.settings.max_preconditioner_size(0):
        with gpytorch.settings.use_toeplitz(False):
            for _ in range(steps):
                optimizer.zero_grad()
                (-objective(model(locs[:rows]), model.train_targets)).backward()
                optimizer.step()
            with torch.no_grad(), gpytorch.settings.cg_tolerance(0.01):
                prior = model.likelihood(model.forward(locs[:rows]))
                weights = prior.lazy_covariance_matrix.solve(model.train_targets - prior.mean)
                whole = model.forward(locs)
                padded = torch.cat([weights, torch.zeros(len(locs) - rows)])
                predicted = (whole.mean + whole.lazy_covariance_matrix @ padded)[rows:]
    (y.mean() + y.std() * predicted.double()).numpy().tofile(folder / "predicted")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
