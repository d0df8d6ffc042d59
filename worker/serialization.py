"""Jobs and their results as Redis holds them: JSON, and never a pickle."""

import re
from dataclasses import dataclass
from typing import Any

import orjson

from jobs import ANY_JOB, UNREADABLE, job_names
from tallyd_client.keys import PREFIX

# In JSON, after any escaped backslashes.
NUL = re.compile(rb"(?<!\\)((?:\\\\)*)\\u0000")


@dataclass(frozen=True)
class Failure:
    """The result of a job that was parked."""

    reason: str


@dataclass(frozen=True)
class Ending:
    """How a long job ended, for the worker that gets its next turn."""

    queued_at_ms: int
    result: object


def write_ending(ending: Ending) -> bytes:
    failed = isinstance(result := ending.result, Failure)
    return orjson.dumps([ending.queued_at_ms, failed, result], default=repr)


def read_ending(note: bytes) -> Ending | None:
    """None for a worker's name, which says that the job still runs there."""
    if not note.startswith(b"["):
        return None
    queued_at_ms, failed, result = orjson.loads(note)
    return Ending(queued_at_ms, Failure(**result) if failed else result)


def read_job(body: bytes) -> dict[str, Any]:
    """arq would throw away a job that it cannot read or has no function for.

    Those go to `ANY_JOB`, which parks them. Version 0.1.0 queued every job under that name.
    """
    try:
        given = orjson.loads(body)
        job, arguments, queued_at = given["f"], {**given["k"]}, int(given["et"])
        if job == ANY_JOB:
            job, arguments = arguments["job"], {**arguments["arguments"]}
        # Postgres could not store a NUL, nor Python make a date of every number.
        if NUL.search(body) or given["a"] or not isinstance(job, str) or not 0 <= queued_at < 2**45:
            raise ValueError
    except (ValueError, TypeError, KeyError):
        job, arguments, queued_at = UNREADABLE, {"body": repr(body)[2:-1]}, 0
    if job not in job_names():
        job, arguments = ANY_JOB, {"job": job, "arguments": arguments}
    return {"f": job, "a": [], "k": arguments, "t": None, "et": queued_at}


def write_result(result: dict[str, Any]) -> bytes:
    """None is kept for tallyd's own jobs, since arq queues no job whose id has a result."""
    if result["id"].startswith(PREFIX):
        return b""
    if isinstance(result["r"], Failure):
        result |= {"s": False, "r": result["r"].reason}
    return orjson.dumps(result, default=repr)
