"""Prints CatBoost's and LightGBM's predictions of `y`, for bench/league.R: boosters.py TRAIN.csv TEST.csv

CatBoost has its defaults, and is left out above 600 columns. LightGBM learns at rate 0.05, for as many rounds
as are best on a fifth of the training rows.
"""

import sys

import catboost
import lightgbm
import pandas as pd


def light(x: pd.DataFrame, y: pd.Series, new: pd.DataFrame) -> list[float]:
    settings = {"learning_rate": 0.05, "verbose": -1, "num_threads": 2}
    held = x.index % 5 == 0
    trial = lightgbm.train(
        settings, lightgbm.Dataset(x[~held], y[~held]), 5000, [lightgbm.Dataset(x[held], y[held])],
        callbacks=[lightgbm.early_stopping(100, verbose=False)],
    )
    return list(lightgbm.train(settings, lightgbm.Dataset(x, y), trial.best_iteration).predict(new))


def main(train_file: str, test_file: str) -> None:
    train, test = pd.read_csv(train_file), pd.read_csv(test_file)
    x = pd.concat([train, test], ignore_index=True).drop(columns="y")
    categories = list(x.select_dtypes(exclude=["number", "bool"]).columns)
    x[categories] = x[categories].astype("category")
    x, new = x[: len(train)], x[len(train) :]
    found = {"lightgbm": light(x, train["y"], new)}
    if x.shape[1] <= 600:
        model = catboost.CatBoostRegressor(verbose=0, thread_count=2, allow_writing_files=False)
        found["catboost"] = model.fit(x, train["y"], cat_features=categories).predict(new)
    pd.DataFrame(found).to_csv(sys.stdout, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
