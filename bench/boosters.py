"""Prints CatBoost's and LightGBM's predictions of `y`, for bench/league.R: boosters.py TRAIN.csv TEST.csv

A response of numbers gets a column for each rival. One of text is classes, and gets a column of chances for each
rival and class, in the classes' sorted order. CatBoost has its defaults, and is left out above 600 columns. LightGBM
learns at rate 0.05, for as many rounds as are best on a fifth of the training rows.
"""

import os
import sys

import catboost
import lightgbm
import numpy as np
import pandas as pd

THREADS = int(os.environ.get("VGPR_THREADS", "2"))


def light(x: pd.DataFrame, y: pd.Series, new: pd.DataFrame, classes: int) -> np.ndarray:
    settings = {"learning_rate": 0.05, "verbose": -1, "num_threads": THREADS}
    if classes > 0:
        settings |= {"objective": "binary"} if classes == 2 else {"objective": "multiclass", "num_class": classes}
    held = x.index % 5 == 0
    trial = lightgbm.train(
        settings, lightgbm.Dataset(x[~held], y[~held]), 5000, [lightgbm.Dataset(x[held], y[held])],
        callbacks=[lightgbm.early_stopping(100, verbose=False)],
    )
    found = lightgbm.train(settings, lightgbm.Dataset(x, y), trial.best_iteration).predict(new)
    return np.column_stack([1 - found, found]) if classes == 2 else found


def cat(x: pd.DataFrame, y: pd.Series, new: pd.DataFrame, classes: int) -> np.ndarray:
    kind = catboost.CatBoostClassifier if classes > 0 else catboost.CatBoostRegressor
    model = kind(verbose=0, thread_count=THREADS, allow_writing_files=False)
    model.fit(x, y, cat_features=list(x.select_dtypes("category").columns))
    return model.predict_proba(new) if classes > 0 else model.predict(new)


def main(train_file: str, test_file: str) -> None:
    train, test = pd.read_csv(train_file), pd.read_csv(test_file)
    x = pd.concat([train, test], ignore_index=True).drop(columns="y")
    categories = list(x.select_dtypes(exclude=["number", "bool"]).columns)
    x[categories] = x[categories].astype("category")
    x, new = x[: len(train)], x[len(train) :]
    y, classes = train["y"], 0
    if not pd.api.types.is_numeric_dtype(y):
        y, classes = y.astype("category").cat.codes, y.nunique()
    rivals = {"lightgbm": light, "catboost": cat} if x.shape[1] <= 600 else {"lightgbm": light}
    found = {name: pd.DataFrame(rival(x, y, new, classes)) for name, rival in rivals.items()}
    pd.concat(found, axis=1).droplevel(1, axis=1).to_csv(sys.stdout, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
