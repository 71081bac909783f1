"""Celery, with its broker and its results on the port in REDIS_PORT."""

import os
from typing import Any

from celery import Celery, chord  # type: ignore[import-untyped]

from waiting import PATIENCE, until, worker

URL = f"redis://127.0.0.1:{os.environ['REDIS_PORT']}"
app = Celery("celery_app", broker=f"{URL}/0", backend=f"{URL}/1")
app.conf.task_acks_late = True


def sum_of(numbers: list[int]) -> int:
    return sum(numbers)


def square_of(number: int) -> int:
    return number * number


def third_try(task: Any) -> int:
    if task.request.retries < 2:
        raise task.retry(countdown=0.05)
    return int(task.request.retries)


total = app.task(sum_of, name="total")
square = app.task(square_of, name="square")
stubborn = app.task(third_try, name="stubborn", bind=True)


def main() -> None:
    early = square.delay(7)
    options = ["--concurrency", "2", "--without-mingle"]
    with worker("celery", "--app", "celery_app", "worker", *options):
        assert early.get(PATIENCE) == 49
        assert (total.s([1, 2]) | square.s())().get(PATIENCE) == 9
        assert chord(square.s(n) for n in range(10))(total.s()).get(PATIENCE) == 285
        assert square.apply_async([3], countdown=0.2, priority=5).get(PATIENCE) == 9
        assert stubborn.delay().get(PATIENCE) == 2
        failed = square.delay("text")
        assert isinstance(failed.get(PATIENCE, propagate=False), TypeError)
        until("the worker answers a broadcast", lambda: app.control.ping(limit=1))


if __name__ == "__main__":
    main()
