"""Where the time of one loss and gradient goes, by kind of operation, on kin40k with M = 512."""

from collections import Counter

import torch

from .common import parser, table
from .datasets import load
from .peers.with_torch import pyro_sgp
from .peers.work import Work

KINDS = {
    "products": ("aten::mm", "aten::addmm", "aten::addmm_", "aten::mv", "aten::addmv_"),
    "triangular solves": ("aten::linalg_solve_triangular",),
    "block products": ("aten::bmm",),
    "Cholesky": ("aten::linalg_cholesky_ex", "aten::tril"),
}


def main() -> None:
    X, y = (x.numpy() for x in load(parser(__doc__).parse_args().data, "kin40k").train)
    records = []
    for variant, rows in (
        ("Standard", None),
        ("BlockDiagonal 128", None),
        ("PowerEP 128", None),
        ("BlockDiagonal 128", 500),
    ):
        step = pyro_sgp(Work(X[:rows], y[:rows], X[-512:], "RBF", rows and len(X), variant)).step
        step()
        with torch.profiler.profile() as profile:
            for _ in range(10 if rows else 1):
                step()
        times: Counter = Counter()
        for event in profile.key_averages():
            kind = next((kind for kind, names in KINDS.items() if event.key in names), "the rest")
            times[kind] += event.self_cpu_time_total
        shares = {kind: f"{time / times.total():.0%}" for kind, time in times.items()}
        records.append({"work": variant + (f", batch of {rows}" if rows else ""), **shares})
    table(records, "work", *KINDS, "the rest")


if __name__ == "__main__":
    main()
