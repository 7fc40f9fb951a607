"""Tests and times everything on a GPU, from a bare checkout and with no network.

    python -m benchmarks.card [part ...] [--device cpu] [--quick] [--report FILE] [--minutes 9]

Each part runs in a process of its own, and each line goes into the report as it is printed. A part that
fails, or uses up its share of the time, does not stop the others.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import IO, NamedTuple

ROOT = Path(__file__).parent.parent
# The GPU tests, in parts that should each fit in one command.
TESTS = {
    "runtime": ["tests/kernels/test_gpu_runtime.py", "tests/kernels/test_gpu_path.py"],
    "kernels": ["tests/kernels", "--ignore-glob=*/test_gpu_*"],
    "index": ["tests/index"],
    "rest": ["tests", "--ignore=tests/kernels", "--ignore=tests/index"],
}
DEFAULT = ("main", "check", "tests:runtime", "searches", "layers", "profile")
_QUICK_TESTS = ["tests/kernels/test_rotate.py"]
_SUITES = {"main": "main_job", "searches": "searches", "layers": "layers", "profile": "profile"}
# Of the time that is left. Later parts count half, since they matter less and most parts end early.
_SHARES = {"main": 2, "check": 2, "searches": 3, "layers": 1, "profile": 1}
_TESTS_SHARE = 2
_MOST_WORKERS = 8


class Part(NamedTuple):
    name: str
    arguments: list[str]  # of Python
    share: float


def _part(name: str, given: argparse.Namespace) -> Part:
    threads = len(os.sched_getaffinity(0))
    if name == "check":
        return Part(name, ["-m", "fjlt_torch", "check", "--device", given.device], _SHARES[name])
    if name in _SUITES:
        suite = _SUITES[name] + ":quick" * given.quick
        options = ["--inside", "--device", given.device, "--threads", str(threads)]
        options += ["--emulate", str(given.emulate)] if given.emulate else []
        return Part(name, ["-m", "benchmarks", *options, suite], _SHARES[name])
    if given.emulate:
        options = ["--suite", "emulated", "--capability", str(given.emulate)]
    else:
        options = ["--suite", "fast" if given.device == "cpu" else "card"]
    paths = _QUICK_TESTS if given.quick else TESTS[name.removeprefix("tests:")]
    # `-v` names each failure at once, so that a time limit does not lose it.
    options += ["-n", str(0 if given.quick else min(threads, _MOST_WORKERS)), "-v", "--tb=short"]
    return Part(name, ["-m", "pytest", "-p", "no:cacheprovider", *options, *paths], _TESTS_SHARE)


def _say(report: IO[str], text: str) -> None:
    for stream in (report, sys.stdout):
        print(text, file=stream, flush=True)


def _stop(process: subprocess.Popen[str]) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def run(part: Part, seconds: float, report: IO[str], folder: Path = ROOT) -> str:
    """Runs a part for at most so long, and returns how it ended."""
    _say(report, f"\n## {part.name}\n")
    paths = [ROOT, ROOT / "kernels", ROOT / "tests", *filter(None, [os.getenv("PYTHONPATH")])]
    variables = {"PYTHONPATH": os.pathsep.join(map(str, paths)), "PYTHONUNBUFFERED": "1"}
    variables |= {"HF_HUB_OFFLINE": "1", "FJLT_REQUIRE_NATIVE": "1"}
    if part.name.startswith("tests:"):
        variables["OMP_NUM_THREADS"] = "1"
    start = time.monotonic()
    with subprocess.Popen(
        [sys.executable, *part.arguments],
        cwd=folder,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        timer = threading.Timer(seconds, _stop, [process])
        timer.start()
        try:
            for line in process.stdout or ():
                is_chatter = part.name.startswith("tests:") and (
                    line.startswith("tests/") or " PASSED " in line
                )
                if not is_chatter or " FAILED " in line or " ERROR " in line:
                    _say(report, line.rstrip())
            process.wait()
        finally:
            timer.cancel()
            _stop(process)
    took = time.monotonic() - start
    if process.returncode == 0:
        return f"passed in {took:.0f} s"
    return (
        f"RAN OUT OF TIME after {took:.0f} s" if took >= seconds else f"FAILED after {took:.0f} s"
    )


def _compile_cpu_kernels(seconds: float, report: IO[str]) -> str:
    """Builds the extension in place, unless it is up to date. The tests compare the GPU with it.

    It runs in another folder, since an old setuptools would stop at pyproject.toml.
    """
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels").symlink_to(ROOT / "kernels")
        arguments = [str(ROOT / "setup.py"), "--quiet", "build_ext", "--build-lib", "kernels"]
        return run(Part("compiling the CPU kernels", arguments, 0), seconds, report, Path(folder))


def _arguments() -> argparse.Namespace:
    names = [*_SHARES, *(f"tests:{name}" for name in TESTS)]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=DEFAULT, help=f"any of {', '.join(names)}")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--quick", action="store_true", help="use small data and a few tests")
    parser.add_argument("--report", type=Path, default=ROOT / "build" / "card.md")
    parser.add_argument("--minutes", type=float, default=9, help="the limit for all the parts")
    parser.add_argument(
        "--emulate", type=int, choices=(75, 80, 90), help="use the emulator as the GPU"
    )
    given = parser.parse_args()
    if unknown := [name for name in given.parts if name not in names]:
        parser.error(f"there is no part {unknown[0]}; choose from {', '.join(names)}")
    if given.emulate and "check" in given.parts:
        parser.error("check is too large for the emulator; name the other parts")
    return given


def main() -> int:
    given = _arguments()
    deadline = time.monotonic() + 60 * given.minutes
    parts = [_part(name, given) for name in given.parts]
    given.report.parent.mkdir(parents=True, exist_ok=True)
    with given.report.open("w", encoding="utf-8") as report:
        _say(report, f"# python -m benchmarks.card {' '.join(sys.argv[1:])}")
        endings = {"CPU kernels": _compile_cpu_kernels(30 * given.minutes, report)}
        for number, part in enumerate(parts):
            left = max(0.0, deadline - time.monotonic())
            later = sum(other.share for other in parts[number + 1 :])
            endings[part.name] = run(part, left * part.share / (part.share + later / 2), report)
            _say(report, f"\n{part.name} {endings[part.name]}.")
        _say(report, "\n## Summary\n\n| part | result |\n|---|---|")
        for name, ending in endings.items():
            _say(report, f"| {name} | {ending} |")
    return not all(ending.startswith("passed") for ending in endings.values())


if __name__ == "__main__":
    sys.exit(main())
