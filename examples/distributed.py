"""Each rank holds a strip of Matplotlib's sample terrain, and all fit one model.

    torchrun --nnodes 1 --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py

With --checkpoint, running it again after a failure carries on from the last saved step.
"""

import argparse
import os
from datetime import timedelta

import numpy as np
import torch
import torch.distributed as dist
from matplotlib import cbook
from pyro.contrib.gp.likelihoods import Gaussian

import pyro_sgp as sgp


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--rows", type=int, default=20_000, help="over all ranks")
    options.add_argument("--steps", type=int, default=40)
    options.add_argument("--batch-size", type=int, help="train the mini-batch model instead")
    options.add_argument("--checkpoint", help="a path that every rank can read")
    args = options.parse_args()

    cuda = torch.cuda.is_available()
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if cuda else "cpu")
    if cuda:
        torch.cuda.set_device(device)
    # If a rank dies, the others raise an error within this timeout.
    dist.init_process_group("nccl" if cuda else "gloo", timeout=timedelta(seconds=60))
    rank, size = dist.get_rank(), dist.get_world_size()

    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    X, y = np.indices(heights.shape).reshape(2, -1).T, heights.ravel()
    order = np.random.default_rng(0).permutation(len(y))
    train, test = order[: args.rows], order[-1000:]

    # Starting values come from a small sample of everything, the data from this rank's strip.
    sample = X[train[:2000]], y[train[:2000]]
    shard = np.array_split(np.sort(train), size)[rank]
    if args.batch_size:
        model = sgp.VariationalSparseGP.from_data(*sample, Gaussian(), 64)
        model.set_data(X[shard], y[shard], num_data=len(shard))
    else:
        model = sgp.SparseGPRegression.from_data(*sample, 64)
        model.set_data(X[shard], y[shard])
    sgp.distribute(model.to(device))

    result = sgp.fit(
        model,
        max_steps=args.steps,
        batch_size=args.batch_size,
        checkpoint=args.checkpoint,
        resume=bool(args.checkpoint),
    )
    loc, _ = model.posterior()(X[test])
    rmse = np.sqrt(np.mean((loc.cpu().numpy() - y[test]) ** 2))
    print(f"rank {rank}: {len(shard):,} rows, loss {result.losses[-1]:.2f}, test RMSE {rmse:.2f} m")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
