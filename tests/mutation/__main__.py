"""python -m tests.mutation [TEXT...]: fails if the quick tests miss a mutant that survivors.toml does not explain."""

import argparse
import gc
import os
import pickle
import signal
import sys
import time
import tomllib
from collections import Counter
from functools import partial
from pathlib import Path

import pytest

from tests.mutation.mutants import MODULES, mutants

HERE = Path(__file__).parent
TESTS = ["attribution", "decision_rules", "ledger_entries", "decision", "writer", "readings", "handshake", "unwinding"]
TESTS += ["rejoining", "staging", "steps", "bump_watch"]
"""In tests/engine/writing. All run in memory or on the virtual clock."""
SPARE_SECONDS = 1.0
"""A test that computes for so much longer than it did unmutated, and under tracing, never ends."""


def forked(work):
    """What `work` returns in a copy of this process, or None if it runs out of time."""
    source, sink = os.pipe()
    if not (child := os.fork()):
        try:
            with os.fdopen(sink, "wb") as pipe:
                pickle.dump(work(), pipe)
        except BaseException:
            sys.excepthook(*sys.exc_info())
            os._exit(1)
        os._exit(0)
    os.close(sink)
    with os.fdopen(source, "rb") as pipe:
        answer = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status not in (0, -signal.SIGPROF):
        raise RuntimeError(f"a test process ended with status {status}")
    return None if status else pickle.loads(answer)


class Campaign:
    """A pytest plugin that takes over once the tests are collected."""

    def __init__(self, wanted):
        self._wanted, self._failed, self.problems = wanted, False, ["the tests were not collected"]

    def pytest_runtest_logreport(self, report):
        self._failed |= report.failed

    def pytest_report_teststatus(self):
        return "", "", ""

    def pytest_runtestloop(self, session):
        if session.testsfailed:
            return True
        gc.freeze()
        traces = {test: forked(partial(self._trace, test)) for test in session.items}
        self.problems = [f"fails unmutated: {test.nodeid}" for test, (passed, *_) in traces.items() if not passed]
        if not self.problems:
            self._judge([each for each in mutants() if self._is_wanted(each.name)], traces)
        return True

    def _judge(self, chosen, traces):
        counts, survivors = Counter(), []
        for mutant in chosen:
            tests = sorted(
                ((test, seconds) for test, (_, seconds, lines) in traces.items() if lines & mutant.lines),
                key=lambda each: each[1],
            )
            fate = forked(partial(self._fate, mutant, tests)) or "timed out"
            counts[fate] += 1
            survivors += [mutant.name] * (fate == "survived")
        groups = tomllib.loads((HERE / "survivors.toml").read_text(encoding="utf-8"))["survivors"]
        explained = [name for group in groups if group["why"] for name in group["mutants"] if self._is_wanted(name)]
        self.problems = [f"not explained: {name}" for name in survivors if name not in explained]
        self.problems += [f"explained, but no survivor: {name}" for name in explained if name not in survivors]
        print(f"{len(chosen)} mutants:", ", ".join(f"{count} {fate}" for fate, count in sorted(counts.items())))

    def _is_wanted(self, name):
        return any(text in name for text in self._wanted)

    def _passes(self, test):
        test.ihook.pytest_runtest_protocol(item=test, nextitem=None)
        return not self._failed

    def _trace(self, test):
        files, lines, start = {module.__file__ for module in MODULES}, set(), time.process_time()

        def note(frame, *_):
            if frame.f_code.co_filename not in files:
                return None
            lines.add((frame.f_code.co_filename, frame.f_lineno))
            return note

        sys.settrace(note)
        return self._passes(test), time.process_time() - start, lines

    def _fate(self, mutant, tests):
        mutant.function.__code__ = mutant.code
        for test, seconds in tests:
            # Processor time, so that a busy machine kills no mutant.
            signal.setitimer(signal.ITIMER_PROF, 2 * seconds + SPARE_SECONDS)
            if not self._passes(test):
                return "killed"
        return "survived"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", nargs="*", default=[""], help="run only the mutants whose name holds one of these")
    campaign = Campaign(parser.parse_args().text)
    options = ["-qq", "--tb=no", "-p", "no:cacheprovider", "-p", "no:hypothesispytest"]
    pytest.main(
        [*options, *(str(HERE.parent / "engine" / "writing" / f"test_{name}.py") for name in TESTS)], [campaign]
    )
    print(*campaign.problems, sep="\n")
    return bool(campaign.problems)


if __name__ == "__main__":
    sys.exit(main())
