"""Runs a static program on Bochs's Ice Lake, which has AVX-512 and VNNI, as Linux's first process.

It needs Debian's bochs, bochs-term, bochsbios, vgabios, isolinux, syslinux-common, xorriso and cpio,
and a Linux kernel: the file that $KERNEL names, or /vmlinuz.
"""

import os
import pty
import select
import shutil
import subprocess
from pathlib import Path

# It boots with no processor feature that the tests have no use for, and that Linux might trip on.
BOOT = """\
default linux
label linux
  kernel /linux
  append initrd=/initrd console=ttyS0 quiet mitigations=off clearcpuid=xsaves,xsavec,pku,fsrm
"""
MACHINE = """\
cpu: model=corei7_icelake_u, ips=200000000
memory: guest=512, host=512
ata0-master: type=cdrom, path=disc.iso, status=inserted
boot: cdrom
com1: enabled=1, mode=file, dev=console
display_library: term
sound: driver=dummy
log: log
"""


def _make_disc(program, folder):
    disc = folder / "disc"
    disc.mkdir()
    shutil.copy(program, folder / "init")
    with (disc / "initrd").open("wb") as archive:
        command = ["cpio", "--quiet", "-o", "-H", "newc"]
        subprocess.run(command, input=b"init", stdout=archive, cwd=folder, check=True)
    shutil.copy(os.environ.get("KERNEL", "/vmlinuz"), disc / "linux")
    shutil.copy("/usr/lib/ISOLINUX/isolinux.bin", disc)
    shutil.copy("/usr/lib/syslinux/modules/bios/ldlinux.c32", disc)
    (disc / "isolinux.cfg").write_text(BOOT)
    options = "-quiet -o disc.iso -b isolinux.bin -no-emul-boot -boot-load-size 4 -boot-info-table"
    subprocess.run(["xorrisofs", *options.split(), disc], cwd=folder, check=True)


def run(program):
    """The exit status and the output. Linux panics, and prints the status, when the program ends."""
    folder = Path(program).parent
    _make_disc(program, folder)
    (folder / "machine").write_text(MACHINE)
    (folder / "commands").write_text("continue\n")  # Debian's build starts in its debugger.
    console = folder / "console"
    console.touch()
    screen, terminal = pty.openpty()
    machine = subprocess.Popen(
        ["bochs-bin", "-q", "-f", "machine", "-rc", "commands"],
        cwd=folder,
        env=os.environ | {"TERM": "xterm"},
        stdin=terminal,
        stdout=terminal,
        stderr=terminal,
    )
    try:
        while machine.poll() is None and "end Kernel panic" not in console.read_text():
            if select.select([screen], [], [], 1)[0]:
                os.read(screen, 1 << 16)
    finally:
        machine.kill()
    output, _, panic = console.read_text().partition("Kernel panic")
    return int("kill init! exitcode=0x00000000" not in panic), output + "\n"
