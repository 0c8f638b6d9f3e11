"""What threads share: Pyro's handler stack, and the machine's cores."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Event, RLock, Thread, get_ident

import torch
from threadpoolctl import ThreadpoolController

#: Held by ``fit`` while it runs a model, and by a posterior while it runs a user's Pyro code.
HANDLERS = RLock()

#: The time between two measurements of the CPU time that a thread gets.
_POLL_SECONDS = 0.05
#: A busy thread that gets less than this share of a core is being kept waiting.
_FAIR_SHARE = 0.75


@contextmanager
def sharing_cores() -> Iterator[None]:
    """A context for long work, in which torch's idle threads sleep if others need the cores.

    GNU OpenMP spins between operations. With two such programs on the same cores, each operation
    waits for a thread that the other's spinning keeps out, and both take many times as long. It
    stops spinning while a process has more OpenMP threads than cores, so a second team of them is
    kept asleep for as long as this thread gets too little time. No setting changes.
    """
    if not hasattr(time, "pthread_getcpuclockid") or torch.get_num_threads() == 1:
        yield
        return
    clock, done = time.pthread_getcpuclockid(get_ident()), Event()

    def kept_waiting(seconds: float) -> bool:
        used, began = time.clock_gettime(clock), time.perf_counter()
        return not done.wait(seconds) and (
            time.clock_gettime(clock) - used < _FAIR_SHARE * (time.perf_counter() - began)
        )

    def hold_a_team() -> None:
        torch.ones(2**17, device="cpu")  # The team of this operation lasts as long as this thread.
        while kept_waiting(10 * _POLL_SECONDS):
            pass

    def watch() -> None:
        while not done.is_set():
            if kept_waiting(_POLL_SECONDS):
                (holder := Thread(target=hold_a_team, daemon=True)).start()
                holder.join()

    (watcher := Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


@contextmanager
def scipy_on_one_thread() -> Iterator[None]:
    """A context for SciPy's small calls between torch's large ones.

    SciPy brings its own BLAS, whose idle threads spin on the cores that torch needs. That made a
    small ``autofit`` take three times as long. The limit ends with the context.
    """
    with HANDLERS, _scipys_blas().limit(limits=1):
        yield


@cache
def _scipys_blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (It loads the library.)

    loaded = ThreadpoolController()
    return loaded.select(
        filepath=[x["filepath"] for x in loaded.info() if "scipy" in x["filepath"]]
    )
