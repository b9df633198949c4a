"""Run one function over many messages, on local processes or on a Dask cluster.

Both yield `(index, answer)` as answers come. The answer is None if the message killed its worker.
"""

import contextlib
import itertools
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection

Task = Callable[[bytes], bytes]
Answers = Generator[tuple[int, bytes | None], None, None]

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_locally(task: Task, messages: Sequence[bytes], workers: int) -> Answers:
    waiting = deque(range(len(messages)))
    while waiting:
        suspects = yield from _run_until_broken(task, messages, waiting, min(workers, len(waiting)))
        # A dead process takes the whole pool with it. Alone, only the culprit dies again.
        while suspects:
            for index in (yield from _run_until_broken(task, messages, suspects, 1)):
                yield index, None


def _run_until_broken(
    task: Task, messages: Sequence[bytes], waiting: deque[int], workers: int
) -> Generator[tuple[int, bytes], None, deque[int]]:
    """Work through `waiting`; return the messages that were in hand if a process died."""
    running: dict[futures.Future[bytes], int] = {}
    with _pool(workers) as pool, contextlib.suppress(BrokenProcessPool):
        while waiting or running:
            while waiting and len(running) < 2 * workers - 1:
                future = pool.submit(task, messages[waiting[0]])
                running[future] = waiting.popleft()
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                answer = future.result()
                yield running.pop(future), answer
    return deque(running.values())


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[futures.ProcessPoolExecutor]:
    context = multiprocessing.get_context("spawn")
    listening, lifeline = context.Pipe(duplex=False)
    pool = futures.ProcessPoolExecutor(workers, context, _follow_parent, (listening,))
    with _one_thread_each(), listening, pool, lifeline:
        try:
            pool.submit(os.getpid).result()
        except BrokenProcessPool:
            raise RuntimeError(
                "a worker process could not start; a script must call sweep() under "
                'if __name__ == "__main__":'
            ) from None
        yield pool
        pool.shutdown()


def _follow_parent(lifeline: Connection) -> None:
    """End this worker as soon as its parent is interrupted or killed."""

    def wait() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


@contextlib.contextmanager
def _one_thread_each() -> Iterator[None]:
    """BLAS reads these as it loads, so a worker has to inherit them."""
    added = [name for name in _THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(added, "1"))
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def run_on_dask(task: Task, messages: Sequence[bytes], scheduler: str) -> Answers:
    """Dask itself runs a task again if its worker is lost, and gives up after a few times."""
    try:
        import distributed
    except ImportError:
        raise ValueError("a scheduler needs Dask: pip install 'stream-volagg[cluster]'") from None

    with distributed.Client(scheduler, set_as_default=False, timeout=10) as client:
        # Not pure: a job may write files, and one that failed must run again when resubmitted.
        pending = dict(zip(client.map(task, messages, pure=False), itertools.count()))
        for future in distributed.as_completed(pending, loop=client.loop):
            index = pending.pop(future)
            try:
                yield index, future.result()
            except distributed.KilledWorker:
                yield index, None
            except Exception as error:
                raise OSError(f"the cluster at {scheduler} failed: {error!r}") from error
