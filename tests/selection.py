"""A pytest plugin that chooses the cases of each suite, and records how long they take.

| suite | cases |
|---|---|
| `all` | every case; this is the default |
| `usual` | all that need no emulator and are not marked `slow`, and a sample of those that need one |
| `slow` | those that are marked `slow` |
| `fast` | the quick ones among those that need no emulator, by their recorded durations |
| `emulated` | every case that needs a GPU, in the emulator even if there is a real one |
| `card` | every case that can run on a real GPU |

A process uses either a real GPU or the emulator. Beside a real one, cases that need the emulator are skipped.
"""

import collections
import json
import os
from pathlib import Path

import pytest
import torch

DURATIONS = Path(__file__).with_name("durations.json")
QUICK = 0.1  # seconds. A quicker case is always in the fast suite, and is not recorded.
FAST_BUDGET = 20.0  # seconds, for the recorded cases in the fast suite


def pytest_addoption(parser):
    parser.addoption(
        "--suite", choices=("all", "usual", "slow", "fast", "emulated", "card"), default="all"
    )
    parser.addoption(
        "--capability",
        type=int,
        choices=(75, 80, 90),
        default=90,
        help="the compute capability of the emulated GPU",
    )
    parser.addoption("--record-durations", action="store_true", help=f"rewrite {DURATIONS.name}")


def pytest_configure(config):
    if config.getoption("suite") == "emulated":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def _needs_gpu(item):
    values = item.callspec.params.values() if hasattr(item, "callspec") else ()
    on_triton = any(isinstance(value, str) and value == "triton" for value in values)
    return on_triton or bool({"gpu", "emulate", "card"} & set(item.fixturenames))


def _function_of(name):
    return name.partition("[")[0]


def _sample(items):
    """The first case of each function in the shared tests, and all cases of the GPU's own tests."""
    first = {}
    for item in items:
        if not item.get_closest_marker("long_emulation"):
            is_shared = {"place", "fast_place", "version"} & set(item.fixturenames)
            first.setdefault(_function_of(item.nodeid) if is_shared else item.nodeid, item)
    return first.values()


def fast_cases(names, durations):
    """The quick cases, and then as many others as the budget allows, quickest first.

    The quickest case of each function goes before any second case, so that a feature whose tests all
    take a moment is not left out for more cases of another.
    """
    chosen = {name for name in names if name not in durations}
    seen = collections.Counter(map(_function_of, chosen))
    ranked = []
    for name in sorted(set(names) - chosen, key=lambda name: (durations[name], name)):
        ranked.append((seen[_function_of(name)] > 0, durations[name], name))
        seen[_function_of(name)] += 1
    left = FAST_BUDGET
    for _, seconds, name in sorted(ranked):
        if seconds <= left:
            left -= seconds
            chosen.add(name)
    return chosen


def _chosen(config, items):
    suite = config.getoption("suite")
    slow = {item for item in items if item.get_closest_marker("slow")}
    if suite == "slow":
        return slow
    if suite in ("usual", "fast"):
        items = [item for item in items if item not in slow]
    on_gpu = [item for item in items if _needs_gpu(item)]
    others = set(items) - set(on_gpu)
    if suite == "emulated":
        return set(on_gpu)
    if suite == "card":
        return {item for item in on_gpu if "emulate" not in item.fixturenames}
    if suite == "fast":
        names = fast_cases([item.nodeid for item in others], json.loads(DURATIONS.read_text()))
        return {item for item in others if item.nodeid in names}
    if suite == "usual" and not torch.cuda.is_available():
        return others | set(_sample(on_gpu))
    return set(items)


def pytest_collection_modifyitems(config, items):
    chosen = _chosen(config, items)
    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = [item for item in items if item in chosen]
    for item in items:
        item.user_properties.append(("needs_gpu", _needs_gpu(item)))


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if not config.getoption("record_durations"):
        return
    seconds = collections.Counter()
    for reports in terminalreporter.stats.values():
        for report in reports:
            if (
                isinstance(report, pytest.TestReport)
                and ("needs_gpu", False) in report.user_properties
            ):
                seconds[report.nodeid] += report.duration
    slow = {name: round(took, 1) for name, took in sorted(seconds.items()) if took >= QUICK}
    DURATIONS.write_text(json.dumps(slow, indent=0) + "\n")
