"""Counts the instructions of a request with callgrind, a figure that noise does not move."""

import re
import shutil
from pathlib import Path

from load import Contender, check_access, run_once
from processes import output_of
from stage import Stage

# Few enough instructions are left over from the last requests to be ignored.
SECONDS = 5
CALLGRIND = ("valgrind", "--tool=callgrind", "--callgrind-out-file=callgrind.out")


def per_request(stage: Stage, contender: Contender, keep_as: Path | None) -> float:
    """For a contender that runs under CALLGRIND. Only user space is counted."""
    server = contender.server
    check_access(stage, contender)
    run_once(stage, contender, 2)
    output_of("callgrind_control", "--zero", str(server.process.pid))
    before = stage.app_requests()
    run_once(stage, contender, SECONDS)
    requests = stage.app_requests() - before
    output_of("callgrind_control", "--dump", str(server.process.pid))

    profile = server.log.with_name("callgrind.out.1")
    total = re.search(
        r"^totals: (\d+)", profile.read_text() if profile.exists() else "", re.MULTILINE
    )
    if not total:
        raise server.failure("callgrind wrote no profile")
    if keep_as:
        shutil.copy(profile, keep_as)
    return int(total[1]) / requests
