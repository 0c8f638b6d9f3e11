"""What each optional step of autofit buys: the test score with it switched off."""

import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

import pyro_sgp as sgp
from pyro_sgp.auto import blocks, calibration, latent, stationary

from .common import Record, Runs, parser, table
from .datasets import Rows, load
from .labels import likelihood_for

_ROWS, _TEST_ROWS = 4000, 2000
REGRESSIONS = ("terrain", "protein", "keggdirected", "pol", "kin40k", "concrete")
LABELS = ("terrain", "pol", "cultivars")
#: For each step: whether it is for labels, and what switches it off.
SWITCHES: dict[str, tuple[bool, Callable[[], Any]]] = {
    "screening": (False, partial(patch.object, stationary, "_LEAST_SCREENED_COLUMNS", 10**9)),
    "a shorter start": (False, partial(patch.object, stationary, "_shortened", lambda x, *_: x)),
    "thinned blocks": (False, partial(patch.object, blocks, "_THINNED_SHARE", 0.0)),
    "more blocks": (False, partial(patch.object, stationary, "_MOST_BLOCKS", 48)),
    "family by prediction": (False, partial(patch.object, stationary, "_CLOSE_FAMILY", 0.0)),
    "noise check": (
        False,
        partial(patch.object, calibration, "raised_noise", lambda x: x.candidate.noise),
    ),
    "calibration": (False, partial(patch.object, calibration, "_LEAST_ROWS", 10**9)),
    "sharpening": (True, partial(patch.object, latent, "_CLEAN_LABELS", 0.0)),
}


def run(folder: Path, name: str, labels: bool, off: str, split: int) -> Record:
    train, _, test = load(folder, name, split, 2 * _ROWS if name == "kin40k" else _ROWS)
    if labels and name != "cultivars":
        train, test = (Rows(x.X, (x.y > train.y.median()).double()) for x in (train, test))
    began = time.process_time()
    with SWITCHES[off][1]() if off else nullcontext():
        model = sgp.autofit(
            *train, likelihood_for(name, train.y) if labels else None, progress=False
        )
    seconds = time.process_time() - began
    scores = model.posterior().log_predictive(*test.take(slice(_TEST_ROWS)))
    return {"scores": scores.tolist(), "seconds": seconds}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--split", type=int, default=2)
    args = options.parse_args()
    warnings.simplefilter("ignore")
    get, rows = partial(Runs(args.runs, "ablations").get, partial(run, args.data)), []
    for step, (labels, _) in SWITCHES.items():
        rows.append({"step": step})
        for name in LABELS if labels else REGRESSIONS:
            on, off = (get(name=name, labels=labels, off=x, split=args.split) for x in ("", step))
            gains = torch.tensor(on["scores"]) - torch.tensor(off["scores"])
            rows[-1][name] = f"{gains.mean():.3f} ± {gains.std() / len(gains) ** 0.5:.3f}"
    table(rows, "step", *dict.fromkeys(REGRESSIONS + LABELS))


if __name__ == "__main__":
    main()
