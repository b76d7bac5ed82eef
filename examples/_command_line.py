"""The options that the examples share."""

import argparse
from pathlib import Path


def make_parser(description: str, *, quick: str) -> argparse.ArgumentParser:
    """A parser of `--quick`, which does what `quick` says, and of `--output`, a folder that parsing creates."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help=quick)
    parser.add_argument("--output", type=_folder, default="output", help="the folder for pictures (default: output)")
    return parser


def _folder(name: str) -> Path:
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot create the folder {name}: {error.strerror}") from error
    return Path(name)
