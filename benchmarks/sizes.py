"""How the cost grows with the loop: chains of first-order lags with an uncertain gain, under PI control."""

import time

import numpy as np

import pipeline


def chain(states: int) -> pipeline.Model:
    n = states - 1
    rates = np.geomspace(1, 30, n)
    plant = {
        "A": np.diag(-rates) + np.diag(rates[1:], -1),
        "Bu": [["k"]] + [[0]] * (n - 1),
        "Cy": np.eye(n)[-1:],
        "Cz": -np.eye(n)[-1:],
        "Dzw": [[1]],
    }
    controller = {
        "A": [[0]],
        "By": [[-1]],
        "Bw": [[1]],
        "C": [[0.5 / (1 / rates).sum()]],
        "Dy": [[-0.5]],
        "Dw": [[0.5]],
    }
    parameters = {"k": {"distribution": "uniform", "low": 0.9, "high": 1.1}}
    return pipeline.Model.from_arrays(plant, controller, [1], parameters, s=3)


def main(sizes: tuple[int, ...] = (5, 10, 15, 20, 25)) -> None:
    for states in sizes:
        began = time.process_time()
        result = pipeline.synthesize(chain(states), algorithm="one_shot")
        middle, count = time.process_time(), max(256, 20_000_000 // states**4)
        found = result.validate(count)
        print(
            f"  {states} states: {result.status} on {result.n_design} samples in {middle - began:.1f} s; validation "
            f"{1e3 * (time.process_time() - middle) / count:.3g} ms a sample, {found.undecided} undecided",
            flush=True,
        )
