"""Options, resumable runs, scores, timers and tables for the benchmarks."""

import argparse
import json
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .datasets import Rows

Record = dict[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    options.add_argument("--data", type=Path, help="the folder of data sets")
    options.add_argument(
        "--runs", type=Path, default=Path("benchmarks/runs"), help="results so far"
    )
    options.add_argument("--figures", type=Path, default=Path("docs/figures"), help="for plots")
    return options


class Runs:
    """A file of finished runs, one per line, so that a benchmark carries on where it stopped."""

    def __init__(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{name}.jsonl"

    def get(self, run: Callable[..., Record], **settings: Any) -> Record:
        """The settings and the result of ``run(**settings)``, from the file if it is there."""
        key = json.loads(json.dumps(settings))
        for line in self.path.read_text().splitlines() if self.path.exists() else ():
            saved = json.loads(line)
            if saved["settings"] == key:
                return {**key, **saved["result"]}
        result = run(**settings)
        with self.path.open("a") as file:
            file.write(json.dumps({"settings": key, "result": result}) + "\n")
        return {**key, **result}


def score(loc: Tensor, var: Tensor, y: Tensor) -> Record:
    """Test RMSE, mean log-likelihood and coverage of the 95% interval, from moments of y."""
    z2 = (y - loc).square() / var
    return {
        "rmse": (y - loc).square().mean().sqrt().item(),
        "log_lik": -0.5 * ((2 * torch.pi * var).log() + z2).mean().item(),
        "coverage": (z2 < 1.96**2).double().mean().item(),
    }


@torch.no_grad()
def evaluate(predictor: Callable[..., tuple[Tensor, Tensor]], rows: Rows) -> Record:
    return score(*predictor(rows.X, noiseless=False), rows.y)


def interleaved(tasks: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Median seconds for each task, after a warm-up. Taking turns shares the machine's drift."""
    times = defaultdict(list)
    for _ in range(repeats + 1):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seen[1:]) for name, seen in times.items()}


def summarise(records: Iterable[Record], by: Sequence[str], values: Sequence[str]) -> list[Record]:
    """The mean of each value within groups, and its standard error as ``<value>_se``."""
    groups = defaultdict(list)
    for record in records:
        groups[tuple(record[key] for key in by)].append(record)
    summary = []
    for key, group in groups.items():
        row = dict(zip(by, key, strict=True))
        for name in values:
            seen = [record[name] for record in group]
            row[name] = statistics.fmean(seen)
            row[f"{name}_se"] = statistics.stdev(seen) / len(seen) ** 0.5 if len(seen) > 1 else 0.0
        summary.append(row)
    return summary


def table(records: Iterable[Record], *columns: str) -> None:
    """Print Markdown."""
    print("\n| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")
    for record in records:
        cells = (record.get(column, "") for column in columns)
        print(
            "| " + " | ".join(f"{x:.3f}" if isinstance(x, float) else str(x) for x in cells) + " |",
            flush=True,
        )


def save(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90, bbox_inches="tight")
