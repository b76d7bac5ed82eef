"""Run the commands that docs/benchmarks.md names in its comments, and write their output and its picture there.

python -m benchmarks.report [--data FOLDER] [--python PATH] [WORD ...]

With words, only the commands that hold one of them run. Those that need files run only with --data, and the one
that needs NVIDIA's compiler only with --python.
"""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
BLOCK = r"<!-- python ({}) -->\n.*?<!-- end -->"
RATIO = re.compile(r"<!-- (.*?) \| (.*?) \| (\S+) -->")


def as_markdown(output: str) -> str:
    """A blank line must part each table from what is round it, and a comment cannot stand inside one."""
    lines = [line for line in output.splitlines() if line and not re.match(r"JAX \S+ on |(jdpp|numpy) \d|cpu \(", line)]
    shown, parts = [line for line in lines if not RATIO.match(line)], []
    for before, line, after in zip(["", *shown], shown, [*shown[1:], ""], strict=False):
        is_new = before.startswith("|") != line.startswith("|") or after.startswith("| ---")
        parts += [""] * (is_new and bool(before)) + [line]
    return "\n".join([*parts, "", *filter(RATIO.match, lines)]).rstrip()


def draw_ratios(page: str) -> None:
    rows = sorted((float(ratio), f"{job}, beside {peer}") for job, peer, ratio in RATIO.findall(page))
    figure, ax = plt.subplots(figsize=(10, 0.27 * len(rows) + 0.8), layout="constrained")
    for place, (ratio, _) in enumerate(rows):
        ax.plot([1, ratio], [place] * 2, color="C0" if ratio >= 1 else "C3", linewidth=9, solid_capstyle="butt")
        ax.text(1.1 * max(ratio, 1), place, f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}", va="center")
    ax.axvline(1, color="k", linewidth=0.8)
    ax.set(xscale="log", xlabel="the peer's time over jdpp's", ylim=(-1, len(rows)))
    ax.set_yticks(range(len(rows)), [name for _, name in rows])
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(PAGE.parent / "images" / "benchmarks.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", help="the folder that DATA stands for")
    parser.add_argument("--python", help="the interpreter of another environment")
    parser.add_argument("words", nargs="*")
    options = parser.parse_args()
    for command in re.findall(BLOCK.format(".*?"), PAGE.read_text(), re.DOTALL):
        can_run = (options.data or "DATA" not in command) and (options.python or "gpu_compiler" not in command)
        if can_run and any(word in command for word in options.words or [""]):
            start, words = time.perf_counter(), [word.replace("DATA", options.data or "") for word in command.split()]
            output = subprocess.run(
                [options.python or sys.executable, *words], check=True, stdout=subprocess.PIPE, text=True
            ).stdout
            page = PAGE.read_text()
            old = re.search(BLOCK.format(re.escape(command)), page, re.DOTALL)
            assert old is not None
            block = f"<!-- python {command} -->\n\n{as_markdown(output)}\n\n<!-- end -->"
            PAGE.write_text(page[: old.start()] + block + page[old.end() :])
            print(f"{command}: {time.perf_counter() - start:.0f} s", flush=True)
    draw_ratios(PAGE.read_text())


if __name__ == "__main__":
    main()
