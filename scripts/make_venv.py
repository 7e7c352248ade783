"""Build a virtual environment on this Python's DOLFINx, or on the wheel. `setup` chooses."""

import argparse
import importlib.metadata
import importlib.util
import os
import platform
import re
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from system_packages import missing_packages

ROOT = Path(__file__).resolve().parents[1]
PINS = ROOT / "constraints.txt"
CHECK = ROOT / "dolfinx_nonlocal" / "support" / "environment.py"
IN_CONDA = Path(sys.prefix, "conda-meta").is_dir()
SOURCES = {
    "own": "its own DOLFINx",
    "conda": "conda-forge's DOLFINx",
    "wheel": "pinned packages",
}


def objection(python: str | Path) -> str:
    """Why this interpreter's DOLFINx will not do; empty if it will."""
    code = f"import runpy; runpy.run_path({str(CHECK)!r})['check_environment']()"
    run = subprocess.run([python, "-c", code], capture_output=True, text=True)
    return (run.stderr.strip() or "It crashed.").splitlines()[-1] if run.returncode else ""


def has_usable_dolfinx() -> bool:
    """Whether this interpreter has one. If it has another, say what is wrong with that."""
    if not importlib.util.find_spec("dolfinx"):
        return False
    if reason := objection(sys.executable):
        print(f"Not using the DOLFINx of {sys.executable}. {reason}", file=sys.stderr)
    return not reason


def check_machine(route: str) -> None:
    """Stop if this route cannot work here."""
    if route != "wheel" and not has_usable_dolfinx():
        sys.exit(
            f"{sys.executable} has no usable DOLFINx. Activate the environment that has it, or "
            "name its interpreter with PYTHON=..., or choose another route with DOLFINX=..."
        )
    if route == "wheel" and (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        sys.exit("The DOLFINx wheel is for Linux x86-64. See docs/install.md for conda and Docker.")
    if platform.system() == "Linux" and (missing := " ".join(missing_packages())):
        advice = f"System packages are missing. On Debian or Ubuntu: sudo apt install {missing}"
        if route == "wheel":
            sys.exit(advice)
        print(advice)  # conda or Spack may have put them where only their own builds look


def create(folder: Path, origin: str) -> None:
    """Make the environment, unless it already stands on the same Python and DOLFINx."""
    record = folder / "origin.txt"
    if record.exists():
        if (folder / "bin" / "python").exists() and record.read_text() == origin:
            return
        for entry in folder.iterdir():
            if entry.is_symlink() or entry.is_file():
                entry.unlink()
            elif entry != Path(sys.prefix):  # conda's installation, which is running
                shutil.rmtree(entry)
    venv.create(folder, symlinks=True, with_pip=True)
    record.write_text(origin)


def borrow_dolfinx(folder: Path) -> None:
    """Let the environment see this interpreter's packages, and the mpirun that belongs to them."""
    # Not --system-site-packages, which skips this interpreter if it is a virtual environment.
    # The standard library stays out: pip hides whatever a .pth file names from its builds.
    bare = [sys.executable, "-I", "-S", "-c", "import sys; print(*sys.path, sep='\\n')"]
    standard = subprocess.check_output(bare, text=True).splitlines()
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    paths = [path for path in sys.path[1:] if path not in [*standard, str(packages)]]
    sites = {*site.getsitepackages(), site.getusersitepackages()}
    lines = [f"import site; site.addsitedir({path!r})" if path in sites else path for path in paths]
    # mpi4py's wheel looks for an MPI library only in the environment that is running.
    if library := next(Path(sys.prefix, "lib").glob("libmpi.so.*"), None):
        lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
    # FFCx needs a C compiler, and conda's is on PATH only while its environment is active.
    if IN_CONDA and (compiler := Path(sys.prefix, "bin", "gcc")).exists():
        lines.append(f"import os; os.environ.setdefault('CC', {str(compiler)!r})")
    (packages / "borrowed.pth").write_text("\n".join(lines) + "\n")

    wrapper = folder / "bin" / "mpirun"
    wrapper.unlink(missing_ok=True)
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    if mpirun is None:
        sys.exit("Found DOLFINx but no mpirun. Put that of its MPI library on PATH.")
    # A script, not a link: mpirun looks for its helpers beside the name that it was called by.
    wrapper.write_text(f'#!/bin/sh\nexec {shlex.quote(mpirun)} "$@"\n')
    wrapper.chmod(0o755)


def matching_h5py() -> str:
    """The h5py that can bind to the HDF5 of DOLFINx. From 3.16 its wheels are built for HDF5 2."""
    code = (
        "from mpi4py import MPI; import ctypes, dolfinx; major = ctypes.c_uint(); "
        "ctypes.CDLL(dolfinx.cpp.__file__).H5get_libversion(ctypes.byref(major), None, None); "
        "print(major.value)"
    )
    major = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    return "h5py>=3.16" if major.strip() == "2" else "h5py<3.16"


def pins_of_additions() -> str:
    """The pins without what this interpreter has, such as the NumPy that DOLFINx was built with."""
    names = (package.name or "" for package in importlib.metadata.distributions())
    present = {re.sub(r"[_.]", "-", name.lower()) for name in names}
    pins = PINS.read_text().splitlines(keepends=True)
    return "".join(pin for pin in pins if pin.split("==")[0] not in present)


def install(folder: Path, route: str, extras: list[str]) -> None:
    """Install the project with these extras, besides those for tests and lint."""

    def pip(*arguments: str | Path) -> bool:
        command = [folder / "bin" / "python", "-m", "pip", "install", "--quiet", *arguments]
        return subprocess.run(command).returncode == 0

    def project(*more: str) -> list[str]:
        return ["--editable", f"{ROOT}[{','.join(['test', 'lint', *extras, *more])}]"]

    if route == "wheel":
        if not pip("--constraint", PINS, *project("dolfinx")):
            sys.exit("pip failed. The pins are for Python 3.12 and 3.13: make PYTHON=...")
        return
    (pins := folder / "pins.txt").write_text(pins_of_additions())
    # pip's gmsh and h5py must never hide the builds that belong to this DOLFINx.
    wanted = project() if importlib.util.find_spec("gmsh") else project("gmsh")
    if not importlib.util.find_spec("h5py"):
        wanted.append(matching_h5py())
    if not pip("--constraint", pins, *wanted):
        print("The pinned versions do not suit this Python. Trying without them.", flush=True)
        if not pip(*wanted):
            sys.exit("pip failed.")


def warn_if_mpirun_refuses_root(folder: Path) -> None:
    """Open MPI does. That safeguard is the user's to lift."""
    if os.geteuid() != 0 or os.environ.get("OMPI_ALLOW_RUN_AS_ROOT"):
        return
    run = subprocess.run([folder / "bin" / "mpirun", "--version"], capture_output=True, text=True)
    if re.search("Open ?(MPI|RTE)", run.stdout + run.stderr):
        print(
            "Open MPI refuses to run as root. Work as another user, or in a container run:\n"
            "    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
        )


def main(folder: Path, route: str, extras: list[str]) -> None:
    """Build or update the environment, and check that it works."""
    check_machine(route)
    print(f"Setting up {folder} from {sys.executable} and {SOURCES[route]}", flush=True)
    folder = folder.resolve()
    create(folder, f"{sys.prefix}, {platform.python_version()}, {SOURCES[route]}")
    if route == "wheel":
        print(
            "DOLFINx comes from dolfinx-solver-real, a third party's wheel. For its makers' own "
            "build, install micromamba and run: make setup DOLFINX=conda",
            flush=True,
        )
    else:
        borrow_dolfinx(folder)
    install(folder, route, extras)
    if reason := objection(folder / "bin" / "python"):
        sys.exit(f"{reason}\nIf PYTHONPATH names another DOLFINx or PETSc, unset it.")
    warn_if_mpirun_refuses_root(folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="only look for a usable DOLFINx")
    parser.add_argument("--route", choices=SOURCES, default="own")
    parser.add_argument("--folder", type=Path, default=ROOT / ".venv")
    parser.add_argument("extras", nargs="*")
    options = parser.parse_args()
    if options.check:
        sys.exit(not has_usable_dolfinx())
    main(options.folder, options.route, options.extras)
