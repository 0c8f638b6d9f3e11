"""Our file formats: tensors and plain values, written atomically and read without pickled code."""

import os
import pickle
import uuid
import warnings
import zipfile
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch.torch_version import TorchVersion

_UNREADABLE = (
    zipfile.BadZipFile,
    pickle.UnpicklingError,
    RuntimeError,
    EOFError,
    LookupError,
    OSError,
    ValueError,
)


def check_folder(path: str | PathLike) -> None:
    """Raise if the folder that should hold ``path`` does not exist."""
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist.")


def write(path: str | PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Save ``content`` with its kind and format version. A crash leaves the old file intact."""
    path = Path(path)
    check_folder(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            torch.save({"format": f"pyro_sgp.{kind}", "version": version, **content}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | PathLike, kind: str, version: int) -> dict[str, Any]:
    """Load what :func:`write` saved, onto the CPU. Raise if it is damaged, foreign or too new."""
    with Path(path).open("rb") as file:
        if TorchVersion(torch.__version__) < "2.10":
            warnings.warn(
                f"With torch {torch.__version__}, a crafted file can run code as it is loaded "
                "(CVE-2026-24747). Open only files that you trust, or upgrade to torch 2.10 or "
                "later.",
                stacklevel=3,
            )
        try:
            _verify(file)
            # Never mapped, whatever torch's default: the file may be replaced while it is in use.
            content = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except _UNREADABLE as error:
            raise ValueError(f"{path} is damaged, or is not a pyro_sgp {kind}.") from error
    if not isinstance(content, dict) or content.get("format") != f"pyro_sgp.{kind}":
        raise ValueError(f"{path} is not a pyro_sgp {kind}.")
    if content["version"] > version:
        raise ValueError(
            f"{path} has format {content['version']}, but this release of pyro_sgp reads a {kind} "
            f"of format {version} or lower. Upgrade pyro_sgp."
        )
    return content


def _verify(file: BinaryIO) -> None:
    """Compare the archive with its checksums, which torch writes but never reads."""
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.CRC:  # Zero if the user has told torch not to write them.
                archive.read(member)
    file.seek(0)
