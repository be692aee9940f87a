"""`fesh flash`: loads what `fesh build` made into the FPGA."""

import argparse
import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from gateware_amaranth.boards.target import BITSTREAM

from ..errors import FeshError, InputError
from ..selftest.live import board_ports, refuse_if_live
from .loaders import Wishes, choose_loader

DEFAULT_FOLDER = Path("fesh-build")
#: What a build was for, so that it can be flashed later or on another PC.
MANIFEST = "fesh.build.json"
_FORMAT = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "build",
        nargs="?",
        type=Path,
        default=DEFAULT_FOLDER,
        metavar="DIR",
        help=f"the folder that fesh build wrote (default: {DEFAULT_FOLDER})",
    )
    add("--permanent", action="store_true", help="write the flash chip, to outlast a power cut")
    add("--cable", help="a JTAG cable's name in openFPGALoader --list-cables; a Saturn needs one")
    add("--serial", help="the USB serial number, to choose among several boards")
    add("--unprotect", action="store_true", help="with --permanent: lift the write protection")
    add(
        "--port",
        help="the controller's serial port, to ask it whether a coil is on (default: any that "
        "USB lists as a ULX3S or a Saturn, or that has the --serial number)",
    )
    add("--yes", action="store_true", help="do not ask whether the coils' supplies are off")


def run(args: argparse.Namespace) -> int:
    if args.unprotect and not args.permanent:
        raise InputError("--unprotect is for writing the flash chip: add --permanent")
    folder = args.build.parent if args.build.name == BITSTREAM else args.build
    description, board = _read_manifest(folder)
    bitstream = folder / BITSTREAM
    if not bitstream.is_file():
        raise InputError(f"there is no {bitstream} yet: {folder / 'report.txt'} says what is left")
    loader = choose_loader(board, Wishes(args.permanent, args.cable, args.serial, args.unprotect))

    print(f"Loading {bitstream}, for the {description}.")
    print("Keep the coil's supply off: until this ends, nothing guards the coil.", flush=True)
    if not args.yes and sys.stdin and sys.stdin.isatty() and not _supplies_are_off():
        raise FeshError("nothing was loaded: switch the supplies off, and run this again")
    # After the question, which may have stood for a long time.
    ports = [args.port] if args.port else board_ports(args.serial)
    for port in ports:
        print(refuse_if_live(port, must_open=bool(args.port)), flush=True)
    if not ports:
        print("No controller was found to ask whether a coil is on; --port names one.", flush=True)
    returncode = subprocess.run([*loader.command, BITSTREAM], cwd=folder).returncode
    if returncode != 0:
        protected = args.permanent and not args.unprotect
        raise FeshError(
            f"{loader.name} failed with exit code {returncode}. Check the USB cable, close BLACS "
            "if it has the port open, and check that the build is for the FPGA that is fitted. "
            "docs/building.md covers USB drivers and permissions."
            + (" If the flash chip is write-protected, add --unprotect." if protected else "")
        )
    if not args.permanent:
        print("Loaded until the power goes; --permanent keeps it.")
    elif loader.verifies:
        print("Written to the flash chip, and read back.")
    else:
        print("Written to the flash chip. To check it, cycle the power and run fesh selftest.")
    return 0


def _supplies_are_off() -> bool:
    try:
        return input("Is the supply of every coil off? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False


def write_manifest(folder: Path, description: str, loader: Sequence[str]) -> None:
    manifest = {"format": _FORMAT, "description": description, "loader": list(loader)}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2), encoding="utf-8")


def _read_manifest(folder: Path) -> tuple[str, list[str]]:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{folder} holds no finished build: run fesh build, or give the folder that it wrote"
        )
    try:
        manifest = json.loads(path.read_bytes())
        newer = manifest["format"] > _FORMAT
        if not newer:
            return str(manifest["description"]), [str(word) for word in manifest["loader"]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: run fesh build again") from error
    raise InputError(f"{folder} was built by a newer labscript-fesh: upgrade, or build again")
