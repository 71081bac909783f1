"""RQ, on the port in REDIS_PORT."""

import os
from datetime import timedelta

from redis import Redis
from rq import Queue, Retry, Worker
from rq.command import send_shutdown_command
from rq.job import Job

from waiting import PATIENCE, until, worker

URL = f"redis://127.0.0.1:{os.environ['REDIS_PORT']}"
connection = Redis.from_url(URL, socket_timeout=PATIENCE)


def third_try() -> object:
    attempt = connection.incr("attempts")
    if attempt != 3:
        raise RuntimeError("not yet")
    return attempt


def outcome(job: Job) -> object:
    until(f"{job.description} ends", lambda: job.is_finished)
    return job.return_value(refresh=True)


def main() -> None:
    queue = Queue(connection=connection)
    first = queue.enqueue("math.factorial", 5)
    second = queue.enqueue("math.factorial", 6, depends_on=first)
    later = queue.enqueue_in(timedelta(seconds=1), "math.factorial", 4)
    retried = queue.enqueue("rq_app.third_try", retry=Retry(max=2))
    failed = queue.enqueue("math.factorial", -1)
    assert second.is_deferred and later.is_scheduled and len(queue) == 3

    with worker("rq.cli", "worker", "--url", URL, "--with-scheduler"):
        assert [outcome(job) for job in (first, second, later)] == [120, 720, 24]
        assert outcome(retried) == 3
        until("the bad job fails", lambda: failed in queue.failed_job_registry)
        result = failed.latest_result()
        assert result and "ValueError" in str(result.exc_string)
        (running,) = Worker.all(connection=connection)
        send_shutdown_command(connection, running.name)
        until("the worker signs off", lambda: not Worker.count(connection=connection))


if __name__ == "__main__":
    main()
