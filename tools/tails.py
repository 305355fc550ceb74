"""Tabulates the 99th percentile of delay against the load."""

import pandas as pd

runs: pd.DataFrame = pd.read_csv("sweep/results.csv")
runs["p99_ms"] = runs["p99_ns"] / 1e6
table: pd.DataFrame = runs.pivot(index="load", columns=["class", "policy"], values="p99_ms")
print(table[["voice", "data"]].round(2))
