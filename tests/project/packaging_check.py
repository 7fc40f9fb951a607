"""Installs a wheel, an sdist and a git URL into new environments, and runs the demo in each.

    python tests/project/packaging_check.py [--torch torch==2.13.0]

The wheel and the git URL also run the manual's getting-started page. The git URL installs the last
commit. No environment has Triton unless torch brings it, and then it is removed.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
NO_COMPILER = {"CC": "false", "CXX": "false"}


def run(*command, **variables):
    env = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "FJLT_REQUIRE_NATIVE")}
    done = subprocess.run(
        list(map(str, command)), env=env | variables, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--torch", default="torch")
    torch = parser.parse_args().torch
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT, FJLT_REQUIRE_NATIVE="1")
        (wheel,), (sdist,) = Path("dist").glob("*.whl"), Path("dist").glob("*.tar.gz")
        url = f"git+{ROOT.as_uri()}"
        cases = [
            (
                "wheel, no compiler, beside transformers",
                [wheel, "sentence-transformers", "kernels"],
                NO_COMPILER,
                "cpu",
            ),
            ("sdist", [sdist], {}, "cpu"),
            ("sdist, no compiler", [sdist], NO_COMPILER, "reference"),
            ("git URL", [url, "sentence-transformers"], {}, "cpu"),
            ("git URL, no compiler", [url], NO_COMPILER, "reference"),
        ]
        run(sys.executable, "-m", "venv", "bare")
        run("bare/bin/python", "-m", "pip", "install", "--no-compile", torch)
        for name, packages, variables, backend in cases:
            shutil.rmtree("env", ignore_errors=True)
            shutil.copytree("bare", "env", symlinks=True, copy_function=os.link)
            pip = "env/bin/python", "-m", "pip"
            run(*pip, "install", "--no-compile", "--no-cache-dir", *packages, **variables)
            run(*pip, "uninstall", "--yes", "triton")
            if "sentence-transformers" in packages:
                page = (ROOT / "docs/getting-started.md").read_text()
                blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
                print(run("env/bin/python", "-c", "\n".join(blocks)), flush=True)
            if "kernels" in packages:
                run(
                    "env/bin/python",
                    "-c",
                    "import fjlt_torch, transformers; from kernels import get_kernel",
                )
            shown = run(
                "env/bin/python", "-m", "fjlt_torch", "demo", "--device", "cpu", **variables
            )
            if f"backend: {backend}" not in shown:
                sys.exit(f"{name}: expected the {backend} backend, but the demo printed\n{shown}")
            print(f"{name}: {backend} backend; {shown.splitlines()[-1]}", flush=True)


if __name__ == "__main__":
    main()
