"""Our file formats: tensors and plain values, written atomically and read without pickled code."""

import os
import pickle
from os import PathLike
from pathlib import Path
from typing import Any

import torch


def write(path: str | PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """The file at ``path`` is the old one or the new one, even if the process dies meanwhile."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            torch.save({"format": f"pyro_sgp.{kind}", "version": version, **content}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | PathLike, kind: str, version: int) -> dict[str, Any]:
    """The content, on the CPU."""
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, IndexError, KeyError) as error:
        raise ValueError(f"{path} is damaged, or is not a pyro_sgp {kind}.") from error
    if not isinstance(content, dict) or content.get("format") != f"pyro_sgp.{kind}":
        raise ValueError(f"{path} is not a pyro_sgp {kind}.")
    if content["version"] > version:
        raise ValueError(
            f"{path} has format {content['version']}, but this release of pyro_sgp reads a {kind} "
            f"of format {version} or lower. Upgrade pyro_sgp."
        )
    return content
